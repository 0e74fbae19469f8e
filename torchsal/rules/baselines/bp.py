"""Backpropagation, as a rule."""

from torch import Tensor

from torchsal.rules.core.base import Layers, Rule


class BP(Rule):
    """B = W, from the start and after every step: the baseline with weight transport."""

    def feedback(self, layers: Layers) -> dict[str, Tensor]:
        return {name: layer.weight for name, layer in layers.items()}

    start = feedback
