# Direct feedback alignment: the output error goes straight to every layer.
extends: symmnet/fa
rule:
  name: dfa
