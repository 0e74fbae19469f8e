# Wake-sleep alone, with a fixed error in each synapse's plasticity: 150,000 cycles.
extends: ssn/synaptic_none
model:
  synaptic_noise: 0.2
  plasticity_noise: 0.05
  lr: 0.001
  sal_lr: 0.002
  cycles_per_epoch: 5000
trainer:
  max_epochs: 30
