# SAL with its defaults.
extends: vision/fa
rule:
  name: sal
