"""Uniform sign-concordant feedback."""

import math

from torch import Tensor

from torchsal.rules.core.base import Layers, Rule
from torchsal.rules.core.weights import widened


class USF(Rule):
    """B = sign(W) · s, with s the spread of the stock initialiser (Liao et al., 2016)."""

    cannot_honour = ()

    def feedback(self, layers: Layers) -> dict[str, Tensor]:
        return {
            name: widened(layer.weight).sign() * (layer.initial_bound / math.sqrt(3))
            for _, name, layer in self.due_layers(layers)
        }

    start = feedback
