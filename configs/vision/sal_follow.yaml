# SAL with following: B also takes the optimizer's steps.
extends: vision/sal
rule:
  options:
    follow: true
