# Calibrated SAL in every layer, with following: B also takes the optimizer's steps.
extends: symmnet/sal_all
rule:
  options:
    follow: true
