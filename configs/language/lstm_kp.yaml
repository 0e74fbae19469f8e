# Kolen-Pollack.
extends: language/lstm_fa
rule:
  name: kp
  options:
    decay: 1.0e-4
