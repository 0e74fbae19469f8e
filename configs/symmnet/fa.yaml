# Feedback alignment: every B stays as it was drawn. The other SymmNet configs build on this one,
# which holds the settings of the paper.
model:
  class_path: torchsal_recipes.models.symmnet.SymmNet
  init_args:
    lr: 0.01
    momentum: 0.9
data:
  class_path: torchsal_recipes.data.module.Images
  init_args:
    dataset: fashion-mnist
    batch_size: 64
trainer:
  max_epochs: 200
rule:
  name: fa
