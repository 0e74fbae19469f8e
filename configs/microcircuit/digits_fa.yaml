# The microcircuit on MNIST, with a fixed random B.
extends: microcircuit/digits_bp
model:
  init_args:
    rule: fa
