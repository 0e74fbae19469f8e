"""The two ends of the scale: B is W, or B never learns."""

from torch import Tensor

from torchsal.rules.core.base import Layers
from torchsal.rules.core.batch import Batch
from torchsal.rules.core.entrywise import EntrywiseRule


class BP(EntrywiseRule):
    """Backpropagation: B is a copy of W. This is the baseline with weight transport.

    B is set on ``attach`` and after every step. While B equals W, the layers use torch's own
    products, so the model equals the unconverted one under any optimizer, and in its second
    derivatives. On a GPU or compiled, that needs an optimizer and ``every=1``. On a substrate the
    rule copies the stored numbers, as a chip's host would.

    Args:
        every: B is copied on the first optimizer step, and then every so many steps. Above 1, the
            copy grows stale in between.
        seed: Has no effect, since this rule draws no noise.
        distributed: Under ``torch.distributed``, keep B equal on all ranks.

    Example:
        >>> import torchsal
        >>> layer = torchsal.Reciprocal(20, 10)
        >>> torchsal.BP().attach(layer).step()
        >>> torchsal.alignment(layer)["layer"].angle
        0.0
    """

    copies_weight = True

    def start(self, layers: Layers) -> dict[str, Tensor]:
        return self.feedback(layers)

    def _entries(self, batch: Batch) -> dict[str, Tensor]:
        return dict(zip(batch.layers, batch.weights, strict=True))


class FA(EntrywiseRule):
    """Feedback alignment: B keeps its random first values (Lillicrap et al., 2016).

    A layer with no rule behaves the same.

    Args:
        every: The optimizer steps between phases, which are counted and do nothing.
        seed: Has no effect, since this rule draws no noise.
        distributed: Under ``torch.distributed``, keep B equal on all ranks.

    Example:
        >>> import torchsal
        >>> layer = torchsal.Reciprocal(20, 10)
        >>> torchsal.FA().attach(layer).step()
        >>> torchsal.alignment(layer)["layer"].angle > 45
        True
    """

    needs_phases = False

    def _entries(self, batch: Batch) -> dict[str, Tensor]:
        return {}
