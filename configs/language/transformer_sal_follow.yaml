# Calibrated SAL with following: B also takes the optimizer's steps.
extends: language/transformer_fa
rule:
  name: sal
  options:
    follow: true
