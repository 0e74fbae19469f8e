"""Sign-concordant feedback alignment."""

from torch import Tensor

from torchsal.rules.core.base import Layers, Rule


class SCFA(Rule):
    """B = sign(W) · |B₀|, with B₀ the first B (Liao et al., 2016; Moskovitz et al., 2018)."""

    cannot_honour = ()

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
