# The teacher task with B as a copy of W.
extends: microcircuit/sal
model:
  rule: bp
