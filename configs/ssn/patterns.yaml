# Four pictures, learned with hidden neurons under SAL, and completed from their upper halves.
model:
  class_path: torchsal_recipes.models.ssn.PatternCompletion
  init_args:
    patterns:
      - "#..#/.##./.##./#..#"
      - "####/#..#/#..#/####"
      - "##../##../..##/..##"
      - ".#.#/.#.#/.#.#/.#.#"
    clamped: 8
trainer:
  max_epochs: 10
  accelerator: cpu
  num_sanity_val_steps: 0
  enable_model_summary: false
