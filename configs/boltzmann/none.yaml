# The Boltzmann machine with no symmetrisation: both directions take the same steps.
extends: boltzmann/bp
rule:
  name: kp
  options:
    decay: 0.0
