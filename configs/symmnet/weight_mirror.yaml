# Weight mirrors in the fully connected layers, FA in the convolutions.
extends: symmnet/fa
rule:
  name: weight_mirror
  include: ["fc*"]
