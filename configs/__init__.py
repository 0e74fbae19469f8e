"""The shipped experiment configs, one YAML file each."""
