# The signs of W with random sizes in the fully connected layers; FA in the convolutions.
extends: symmnet/fa
rule:
  name: brsf
  include: ["fc*"]
