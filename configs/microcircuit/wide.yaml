# Two hidden layers learn a random teacher's map from three inputs to two outputs.
extends: microcircuit/sal
model:
  widths: [3, 6, 4, 2]
  teacher_weight: null
  apical: 0.2
  lr: [0.05, 0.015, 0.001]
