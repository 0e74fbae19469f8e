# The recurrent spiking network on N-MNIST, with calibrated SAL.
# These settings are those for speech, and have not been tuned on this data.
extends: speech/sal
data:
  class_path: torchsal_recipes.data.sequences.Events
  init_args:
    dataset: nmnist
