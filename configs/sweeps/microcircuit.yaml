# The paper's teacher task: 3 rules × 20 seeds.
grid:
  config: [microcircuit/bp, microcircuit/fa, microcircuit/sal]
  seed_everything: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19]
