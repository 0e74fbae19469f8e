"""From a config to a Lightning trainer, and from its results to a run folder."""
