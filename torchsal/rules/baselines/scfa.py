"""Sign-concordant feedback alignment."""

from torch import Tensor

from torchsal.rules.core.base import Layers, Rule


class SCFA(Rule):
    """Sign-concordant feedback alignment: B = sign(W) · |B₀|, where B₀ is the first B.

    After Liao et al. (2016) and Moskovitz et al. (2018). B is also set on ``attach``.

    Args:
        every: A phase runs on the first optimizer step, and then every so many steps.
        seed: Has no effect, since this rule draws no noise.
        distributed: Under ``torch.distributed``, keep B equal on all ranks.

    Example:
        >>> import torchsal
        >>> layer = torchsal.Reciprocal(20, 10)
        >>> torchsal.SCFA().attach(layer).step()
        >>> round(torchsal.alignment(layer)["layer"].sign_agreement, 2)
        1.0
    """

    works_on_shards = True
    cannot_honour = ()
    synapse_state = ("magnitudes",)

    def feedback(self, layers: Layers) -> dict[str, Tensor]:
        # Stored, since B forgets its size wherever W is 0.
        known = self.state.get("magnitudes") or []
        new = [layer.feedback.abs() for layer in list(layers.values())[len(known) :]]
        magnitudes = self.state["magnitudes"] = [*known, *new]
        return {
            name: layer.weight.sign() * magnitudes[position].to(layer.feedback.device)
            for position, name, layer in self.due_layers(layers)
        }

    start = feedback
