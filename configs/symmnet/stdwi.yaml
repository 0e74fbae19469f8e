# STDWI in the fully connected layers, before each epoch; FA in the convolutions. The paper leaves
# this rule out of SymmNet.
extends: symmnet/fa
rule:
  name: stdwi
  include: ["fc*"]
  every_n_epochs: 1
