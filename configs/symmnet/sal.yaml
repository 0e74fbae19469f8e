# The paper's SAL in the fully connected layers, before each epoch; FA in the convolutions.
extends: symmnet/fa
rule:
  name: sal_paper
  include: ["fc*"]
  every_n_epochs: 1
