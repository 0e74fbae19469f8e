# RDD in the fully connected layers, 30 s for each before each epoch; FA in the convolutions.
extends: symmnet/fa
rule:
  name: rdd
  include: ["fc*"]
  every_n_epochs: 1
