# The Boltzmann machine under Kolen-Pollack: both directions learn, and both decay.
extends: boltzmann/bp
rule:
  name: kp
