# Backpropagation.
extends: vision/fa
rule:
  name: bp
