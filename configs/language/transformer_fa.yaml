# A character-level transformer under feedback alignment: 1,200 steps of AdamW in one cycle.
model:
  class_path: torchsal_recipes.models.language.Transformer
data:
  class_path: torchsal_recipes.data.text.Text
trainer:
  max_epochs: 6
  num_sanity_val_steps: 0
rule:
  name: fa
