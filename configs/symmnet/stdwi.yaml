# STDWI in the fully connected layers, before each epoch; FA in the convolutions. The paper leaves
# this rule out of SymmNet.
extends: symmnet/rdd
rule:
  name: stdwi
