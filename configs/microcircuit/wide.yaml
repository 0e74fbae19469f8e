# Two hidden layers learn a random teacher's map from four inputs to two outputs.
extends: microcircuit/sal
model:
  widths: [4, 8, 6, 2]
  teacher_weight: null
  apical: 0.1
  lr: [0.2, 0.03, 0.002]
trainer:
  max_epochs: 100
