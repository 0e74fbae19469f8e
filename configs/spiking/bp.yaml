# The spiking classifier with weight transport, for comparison.
extends: spiking/fa
rule:
  name: bp
