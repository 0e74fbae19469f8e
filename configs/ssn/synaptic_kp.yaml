# Kolen-Pollack's weight decay against synaptic noise.
extends: ssn/synaptic_none
model:
  rule: kp
