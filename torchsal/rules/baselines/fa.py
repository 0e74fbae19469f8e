"""Feedback alignment."""

from torch import Tensor

from torchsal.rules.core.base import Layers, Rule


class FA(Rule):
    """B stays as it was drawn (Lillicrap et al., 2016), as it does in a layer with no rule."""

    needs_phases = False
    cannot_honour = ()

    def feedback(self, layers: Layers) -> dict[str, Tensor]:
        return {}
