"""Batchwise random sign-concordant feedback."""

import torch
from torch import Tensor

from torchsal.rules.core.base import Layers, Rule
from torchsal.seeds import seeded_generator


class BRSF(Rule):
    """B = sign(W) · |M|, with M redrawn like a fresh W in every phase (Liao et al., 2016)."""

    draws_noise = True
    cannot_honour = ()

    def start(self, layers: Layers) -> dict[str, Tensor]:
        return {name: layer.weight.sign() * layer.feedback.abs() for name, layer in layers.items()}

    def feedback(self, layers: Layers) -> dict[str, Tensor]:
        feedbacks = {}
        for position, name, layer in self.due_layers(layers):
            weight = layer.weight
            phase = self.phases_of(position)
            generator = seeded_generator(weight.device, self.seed, phase, position)
            draw = torch.rand(weight.shape, generator=generator, device=weight.device)
            feedbacks[name] = weight.sign() * (layer.initial_bound * (1 - draw))
        return feedbacks
