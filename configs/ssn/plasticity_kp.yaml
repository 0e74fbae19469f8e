# Kolen-Pollack's weight decay against plasticity noise.
extends: ssn/plasticity_none
model:
  rule: kp
