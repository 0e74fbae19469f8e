# Kolen-Pollack in the fully connected layers, FA in the convolutions.
extends: symmnet/fa
rule:
  name: kp
  include: ["fc*"]
  options:
    decay: 1.0e-4
