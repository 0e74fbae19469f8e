# Calibrated SAL: B learns from spikes alone.
extends: language/transformer_fa
rule:
  name: sal
