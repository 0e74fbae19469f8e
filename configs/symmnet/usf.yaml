# Uniform sign feedback in the fully connected layers, FA in the convolutions.
extends: symmnet/fa
rule:
  name: usf
  include: ["fc*"]
