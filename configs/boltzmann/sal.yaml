# The Boltzmann machine with a B that learns from SAL's own phases alone.
extends: boltzmann/bp
rule:
  name: sal
