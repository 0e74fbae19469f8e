# A spiking Boltzmann machine on MNIST, whose host writes the same number in both directions.
model:
  class_path: torchsal_recipes.models.boltzmann.BoltzmannClassifier
data:
  class_path: torchsal_recipes.data.module.Images
  init_args:
    dataset: mnist
    batch_size: 32
    augment: false
trainer:
  max_epochs: 3
  limit_val_batches: 32
  num_sanity_val_steps: 0
rule:
  name: bp
