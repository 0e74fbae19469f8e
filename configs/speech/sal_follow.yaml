# The speech classifier with SAL, and a B that also takes the optimizer's steps.
extends: speech/fa
rule:
  name: sal
  options:
    follow: true
