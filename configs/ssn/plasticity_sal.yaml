# SAL against plasticity noise.
extends: ssn/plasticity_none
model:
  rule: sal
