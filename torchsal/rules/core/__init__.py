"""What all rules share: the class ``Rule`` in ``base``, and its helpers."""
