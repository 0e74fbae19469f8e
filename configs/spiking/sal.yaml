# The spiking classifier with calibrated SAL: spikes carry the data, and teach B.
extends: spiking/fa
rule:
  name: sal
