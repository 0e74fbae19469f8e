# Wake-sleep alone, from weights that noise has made asymmetric: 20,000 cycles.
model:
  class_path: torchsal_recipes.models.ssn.TargetDistribution
  init_args:
    rule: none
    synaptic_noise: 0.8
    lr: 0.01
    sal_lr: 0.01
    kp_decay: 4.0e-5
    cycles_per_epoch: 1000
trainer:
  max_epochs: 20
  accelerator: cpu
  num_sanity_val_steps: 0
  enable_model_summary: false
