"""Batchwise random sign-concordant feedback."""

import torch
from torch import Tensor

from torchsal.rules.core.base import Layers, Rule
from torchsal.seeds import seeded_generator


class BRSF(Rule):
    """Batchwise random sign-concordant feedback: B = sign(W) · |M| (Liao et al., 2016).

    Each phase draws M anew, as ``torch.nn`` initialises such a W. On ``attach``, M is the first B.

    Args:
        every: A phase runs on the first optimizer step, and then every so many steps.
        seed: The seed of M. By default it is drawn from torch's generator.
        distributed: Under ``torch.distributed``, keep B equal on all ranks.

    Example:
        >>> import torchsal
        >>> layer = torchsal.Reciprocal(20, 10)
        >>> torchsal.BRSF().attach(layer).step()
        >>> round(torchsal.alignment(layer)["layer"].sign_agreement, 2)
        1.0
    """

    draws_noise = True
    works_on_shards = True
    cannot_honour = ()

    def start(self, layers: Layers) -> dict[str, Tensor]:
        return {name: layer.weight.sign() * layer.feedback.abs() for name, layer in layers.items()}

    def feedback(self, layers: Layers) -> dict[str, Tensor]:
        feedbacks = {}
        for position, name, layer in self.due_layers(layers):
            weight = layer.weight
            phase = self.phases_of(position)
            generator = seeded_generator(weight.device, self.seed_of(position), phase, position)
            draw = torch.rand(weight.shape, generator=generator, device=weight.device)
            feedbacks[name] = weight.sign() * (layer.initial_bound * (1 - draw))
        return feedbacks
