# Backpropagation in every layer.
extends: symmnet/fa
rule:
  name: bp
