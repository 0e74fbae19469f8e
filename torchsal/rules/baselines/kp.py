"""The Kolen-Pollack rule."""

from torch import Tensor

from torchsal.checks import in_range
from torchsal.rules.core.base import Layers, Rule
from torchsal.rules.core.weights import varied, widened
from torchsal.seeds import draw_seed


class KP(Rule):
    """B takes the step that W took, then both shrink (Kolen and Pollack, 1994).

    W − B thus falls by the share ``decay`` in each phase. Layers with a frozen W are left alone.

    Args:
        decay: a weight decay λ under SGD amounts to λ · lr / (1 − momentum).
        variation: the spread of a fixed factor, of mean 1, on each feedback synapse's step.
    """

    takes_small_steps = True

    def __init__(
        self,
        decay: float = 1e-4,
        *,
        variation: float = 0.0,
        every: int = 1,
        seed: int | None = None,
        distributed: bool = True,
    ) -> None:
        self.decay = in_range("decay", decay, 0, 1)
        self.variation = in_range("variation", variation, 0)
        if seed is None and self.variation:
            seed = draw_seed()
        super().__init__(every=every, seed=seed, distributed=distributed)

    def start(self, layers: Layers) -> dict[str, Tensor]:
        self._remember(layers)
        return {}

    def before_optimizer_step(self) -> None:
        # B follows the optimizer only: weights that were loaded or set by hand do not reach it.
        if self.optimizer_steps == 0 or (self.optimizer_steps - 1) % self.every == 0:
            self._remember(self.layers)

    def feedback(self, layers: Layers) -> dict[str, Tensor]:
        if not self.state.get("weights"):  # attached while on the meta device
            self._remember(layers)
        feedbacks, trained = {}, {}
        for position, (name, layer) in enumerate(layers.items()):
            if layer.weight.requires_grad:
                weight = widened(layer.weight)
                step = weight - self.state["weights"][position].to(weight)
                step = varied(step, self.variation, self.seed, position)
                feedbacks[name] = step.add_(layer.feedback).mul_(1 - self.decay)
                trained[id(layer.weight)] = layer.weight  # tied weights shrink once
        for weight in trained.values():
            weight.mul_(1 - self.decay)
        self._remember(layers)
        return feedbacks

    def _remember(self, layers: Layers) -> None:
        self.state["weights"] = [layer.weight.detach().clone() for layer in layers.values()]
