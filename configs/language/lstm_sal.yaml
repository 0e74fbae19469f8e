# Calibrated SAL: B learns from spikes alone.
extends: language/lstm_fa
rule:
  name: sal
