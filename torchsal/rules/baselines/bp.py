"""Backpropagation, as a rule."""

from torch import Tensor

from torchsal.rules.core.base import Layers, Rule


class BP(Rule):
    """B = W, from the start and after every step: the baseline with weight transport.

    While B is W, the layers use their stock products. So the model equals the stock one under any
    optimizer, and in its second derivatives. With a longer ``every``, B is a copy that grows stale.
    On a substrate it copies the stored numbers, as a chip's host would.
    """

    copies_weight = True
    cannot_honour = ()

    def feedback(self, layers: Layers) -> dict[str, Tensor]:
        return {name: layer.weight for _, name, layer in self.due_layers(layers)}

    start = feedback
