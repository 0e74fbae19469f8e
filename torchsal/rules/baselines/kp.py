"""The Kolen-Pollack rule."""

from torch import Tensor

from torchsal.checks import in_range
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.routing.untraced import numbers_of
from torchsal.rules.core.base import Layers, Rule
from torchsal.rules.core.weights import as_taken, varied, widened
from torchsal.seeds import draw_seed

_MEASURABLE_DECAY = 1e-6


class KP(Rule):
    """The Kolen-Pollack rule (1994): B takes the step that W took, and then both shrink.

    With ΔW the optimizer's change since the last phase::

        B ← (1 − decay) · (B + ΔW)        W ← (1 − decay) · W

    W − B thus falls by the fraction ``decay`` in each phase. Layers with a frozen W are left alone,
    and weights that are loaded or set by hand between phases do not reach B.

    Args:
        decay: The fraction by which W and B shrink in a phase, at least 0 and below 1. A weight
            decay λ under SGD amounts to λ · lr / (1 − momentum).
        variation: Each feedback synapse multiplies its updates by a fixed log-normal factor, of
            mean 1 and this standard deviation.
        every: A phase runs on the first optimizer step, and then every so many steps.
        seed: The seed of those factors. By default it is drawn from torch's generator.
        distributed: Under ``torch.distributed``, keep B equal on all ranks.

    Example:
        >>> import torchsal
        >>> layer = torchsal.Reciprocal(20, 10)
        >>> torchsal.KP(decay=0.5).attach(layer).step()
        >>> bool(layer.weight.abs().max() <= 0.5 / 20**0.5)
        True
    """

    takes_small_steps = True
    works_on_shards = True
    cannot_honour = ()
    synapse_state = ("weight",)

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
        for _, name, layer in self.due_layers(layers):
            self._remember(name, layer)
        return {}

    def before_optimizer_step(self) -> None:
        # B follows the optimizer only: weights that were loaded or set by hand do not reach it.
        for _, name, layer in self.due_layers(self.layers):
            steps = self.records[name].steps
            if not steps or (steps - 1) % self.every == 0:
                self._remember(name, layer)

    def feedback(self, layers: Layers) -> dict[str, Tensor]:
        feedbacks = {}
        for position, name, layer in self.due_layers(layers):
            if not layer.is_frozen:
                weight = widened(layer.present_weight())
                step = weight - self.records[name].state.get("weight", weight).to(weight)
                step = varied(step, self.variation, self.seed_of(position), position)
                feedbacks[name] = self._shrink(as_taken(layer, step).add_(layer.feedback))
        return feedbacks

    def after_phase(self) -> None:
        # W shrinks only now, so that a phase which fails leaves it alone too.
        due = {name: layer for _, name, layer in self.due_layers(self.layers)}
        norms = {
            name: _norm(layer)
            for name, layer in due.items()
            if not self.records[name].phases and self.decay > _MEASURABLE_DECAY
            if not layer.is_frozen and layer.weight is not layer.sources()[0]
        }
        sources = {id(each): each for layer in due.values() for each in layer.sources()}
        for parameter in sources.values():  # Tied weights shrink once.
            if parameter.requires_grad:
                self._shrink(numbers_of(parameter))
        for name, layer in due.items():
            self._remember(name, layer)
        for name, norm in norms.items():
            if _norm(due[name]) > norm * (1 - self.decay / 2):
                self.warn_once(
                    "normalised",
                    f"The W of layer {name!r} is normalised, so KP's decay shrinks only its B. "
                    "That B follows W's recent steps, and will not converge to W. SAL() does.",
                )

    def _shrink(self, values: Tensor) -> Tensor:
        return values.sub_(values, alpha=self.decay)  # mul_ would make a tensor of its factor.

    def _remember(self, name: str, layer: ReciprocalLayer) -> None:
        if not (weight := layer.present_weight()).is_meta:
            self.records[name].state["weight"] = weight.clone()


def _norm(layer: ReciprocalLayer) -> Tensor:
    return widened(layer.present_weight()).norm()
