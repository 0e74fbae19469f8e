# The speech classifier with calibrated SAL, for the recurrent weights too.
extends: speech/fa
rule:
  name: sal
