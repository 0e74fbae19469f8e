# Kolen-Pollack.
extends: language/transformer_fa
rule:
  name: kp
  options:
    decay: 1.0e-4
