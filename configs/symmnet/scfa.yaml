# B takes the signs of W in the fully connected layers; FA in the convolutions.
extends: symmnet/fa
rule:
  name: scfa
  include: ["fc*"]
