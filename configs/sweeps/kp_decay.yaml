# KP's decay trades symmetry against the fit. The values are ours, around the paper's 4e-5.
grid:
  config: [ssn/synaptic_kp, ssn/plasticity_kp]
  model.kp_decay: [1.0e-6, 4.0e-6, 1.0e-5, 2.0e-5, 4.0e-5, 1.0e-4, 4.0e-4, 1.0e-3]
  model.target_seed: [0, 1, 2, 3, 4]
  seed_everything: [0, 1, 2, 3]
