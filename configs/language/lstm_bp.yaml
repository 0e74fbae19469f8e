# Backpropagation.
extends: language/lstm_fa
rule:
  name: bp
