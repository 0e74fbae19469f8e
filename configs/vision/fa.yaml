# Feedback alignment: every B stays as it was drawn. The other vision configs differ from this one
# only in their rule.
model:
  class_path: torchsal_recipes.models.vision.ImageClassifier
  init_args:
    architecture: resnet20
    warmup_epochs: 1
data:
  class_path: torchsal_recipes.data.module.Images
  init_args:
    dataset: cifar10
    batch_size: 128
trainer:
  max_epochs: 200
rule:
  name: fa
