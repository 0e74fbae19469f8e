# Backpropagation.
extends: language/transformer_fa
rule:
  name: bp
