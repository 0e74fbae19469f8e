# The microcircuit on MNIST, with B learned from spike times.
extends: microcircuit/digits_bp
model:
  init_args:
    rule: sal
