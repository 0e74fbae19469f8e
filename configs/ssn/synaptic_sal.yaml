# SAL against synaptic noise.
extends: ssn/synaptic_none
model:
  rule: sal
