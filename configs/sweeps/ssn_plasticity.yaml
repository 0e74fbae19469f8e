# The paper's scenario with plasticity noise: 3 rules × 6 levels × 5 targets × 4 seeds.
grid:
  config: [ssn/plasticity_none, ssn/plasticity_kp, ssn/plasticity_sal]
  model.plasticity_noise: [0, 0.01, 0.02, 0.03, 0.04, 0.05]
  model.target_seed: [0, 1, 2, 3, 4]
  seed_everything: [0, 1, 2, 3]
