# A recurrent spiking network on recordings, under feedback alignment. Needs --data.root.
model:
  class_path: torchsal_recipes.models.recurrent.RecurrentClassifier
data:
  class_path: torchsal_recipes.data.sequences.Speech
trainer:
  max_epochs: 40
rule:
  name: fa
