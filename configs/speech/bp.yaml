# The speech classifier with weight transport, for comparison.
extends: speech/fa
rule:
  name: bp
