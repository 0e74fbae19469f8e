# The Boltzmann machine in which both directions learn, and SAL has phases of its own.
extends: boltzmann/bp
rule:
  name: sal
  options:
    follow: true
