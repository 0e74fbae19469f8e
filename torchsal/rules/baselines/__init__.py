"""The rules without spikes."""
