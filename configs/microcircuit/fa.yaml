# The teacher task with a fixed B. It fails where B starts with the wrong sign.
extends: microcircuit/sal
model:
  rule: fa
