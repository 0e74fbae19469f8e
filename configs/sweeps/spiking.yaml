# The spiking classifier under three rules.
grid:
  config: [spiking/bp, spiking/fa, spiking/sal]
  seed_everything: [0]
