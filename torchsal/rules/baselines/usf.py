"""Uniform sign-concordant feedback."""

import math

from torch import Tensor

from torchsal.rules.core.base import Layers, Rule
from torchsal.rules.core.weights import widened


class USF(Rule):
    """Uniform sign-concordant feedback: B = sign(W) · s (Liao et al., 2016).

    s is the standard deviation with which ``torch.nn`` initialises such a W. B is also set on
    ``attach``.

    Args:
        every: A phase runs on the first optimizer step, and then every so many steps.
        seed: Has no effect, since this rule draws no noise.
        distributed: Under ``torch.distributed``, keep B equal on all ranks.

    Example:
        >>> import torchsal
        >>> layer = torchsal.Reciprocal(20, 10)
        >>> torchsal.USF().attach(layer).step()
        >>> round(torchsal.alignment(layer)["layer"].sign_agreement, 2)
        1.0
    """

    works_on_shards = True
    cannot_honour = ()

    def feedback(self, layers: Layers) -> dict[str, Tensor]:
        return {
            name: widened(layer.weight).sign() * (layer.initial_bound / math.sqrt(3))
            for _, name, layer in self.due_layers(layers)
        }

    start = feedback
