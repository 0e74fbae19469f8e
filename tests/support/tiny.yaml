# A small run with two rules: SAL in one layer, KP in another.
model:
  class_path: toy_recipes.Tiny
  init_args:
    lr: 0.05
data:
  class_path: torchsal_recipes.data.module.Images
  init_args:
    dataset: sample
    batch_size: 32
rule:
  name: sal
  include: [fc2]
  options:
    every: 3
trainer:
  accelerator: cpu
  max_epochs: 2
  limit_train_batches: 4
  limit_val_batches: 1
  limit_test_batches: 2
  enable_model_summary: false
  callbacks:
    - class_path: torchsal.lightning.FeedbackLearning
      init_args:
        include: fc3
        rule:
          class_path: torchsal.KP
          init_args:
            decay: 0.001
            variation: 0.2
