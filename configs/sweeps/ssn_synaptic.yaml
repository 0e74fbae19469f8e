# The paper's scenario with synaptic noise: 3 rules × 6 levels × 5 targets × 4 seeds.
grid:
  config: [ssn/synaptic_none, ssn/synaptic_kp, ssn/synaptic_sal]
  model.synaptic_noise: [0, 0.2, 0.4, 0.6, 0.8, 1.0]
  model.target_seed: [0, 1, 2, 3, 4]
  seed_everything: [0, 1, 2, 3]
