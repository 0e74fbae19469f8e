# Calibrated SAL with its defaults, in every layer.
extends: symmnet/fa
rule:
  name: sal
