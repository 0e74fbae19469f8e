"""Sign-concordant feedback alignment."""

from torch import Tensor

from torchsal.rules.core.base import Layers, Rule


class SCFA(Rule):
    """B = sign(W) · |B₀|, with B₀ the first B (Liao et al., 2016; Moskovitz et al., 2018)."""

    def feedback(self, layers: Layers) -> dict[str, Tensor]:
        # Stored, since B forgets its size wherever W is 0.
        if not self.state.get("magnitudes"):
            self.state["magnitudes"] = [layer.feedback.abs() for layer in layers.values()]
        return {
            name: layer.weight.sign() * magnitude.to(layer.weight.device)
            for (name, layer), magnitude in zip(
                layers.items(), self.state["magnitudes"], strict=True
            )
        }

    start = feedback
