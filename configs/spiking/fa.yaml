# A fully spiking classifier with two hidden layers, under feedback alignment.
model:
  class_path: torchsal_recipes.models.spiking.SpikingClassifier
data:
  class_path: torchsal_recipes.data.module.Images
  init_args:
    dataset: fashion-mnist
    batch_size: 64
    augment: false
trainer:
  max_epochs: 5
rule:
  name: fa
