# A 196-100-10 microcircuit learns MNIST, with B a copy of W.
model:
  class_path: torchsal_recipes.models.digit_circuit.DigitCircuit
  init_args:
    rule: bp
data:
  class_path: torchsal_recipes.data.module.Images
  init_args:
    dataset: mnist
    batch_size: 100
    augment: false
trainer:
  max_epochs: 2
  accelerator: cpu
  limit_val_batches: 10
  num_sanity_val_steps: 0
  enable_model_summary: false
