# Calibrated SAL with following: B also takes the optimizer's steps.
extends: language/lstm_fa
rule:
  name: sal
  options:
    follow: true
