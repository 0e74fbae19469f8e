# Kolen-Pollack. Its decay of W and B comes on top of the optimizer's weight decay.
extends: vision/fa
rule:
  name: kp
