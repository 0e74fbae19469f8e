# The control for following: B takes the same steps, and has no spikes and no decay.
extends: language/lstm_fa
rule:
  name: kp
  options:
    decay: 0
