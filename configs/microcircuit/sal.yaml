# The paper's teacher task: one input, one hidden and one output neuron, with B learned by SAL.
model:
  class_path: torchsal_recipes.models.microcircuit.TeacherTask
  init_args:
    rule: sal
trainer:
  max_epochs: 150
  accelerator: cpu
  num_sanity_val_steps: 0
  enable_model_summary: false
