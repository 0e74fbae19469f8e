"""Feedback alignment."""

from torch import Tensor

from torchsal.rules.core.base import Layers, Rule


class FA(Rule):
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
    works_on_shards = True
    cannot_honour = ()

    def feedback(self, layers: Layers) -> dict[str, Tensor]:
        return {}
