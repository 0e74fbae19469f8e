"""SAL from rates and sensor readings alone, as a chip would have to run it."""
