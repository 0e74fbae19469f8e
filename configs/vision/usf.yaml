# Uniform sign feedback: B copies the signs of W on every step.
extends: vision/fa
rule:
  name: usf
