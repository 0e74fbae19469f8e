"""The Kolen-Pollack rule."""

from collections.abc import Collection, Mapping

from torch import Tensor

from torchsal.checks import in_range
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
    synapse_state = ("weights",)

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
        self._remember(layers, self.due)
        return {}

    def before_optimizer_step(self) -> None:
        # B follows the optimizer only: weights that were loaded or set by hand do not reach it.
        steps = {name: self.steps_of(at) for at, name, _ in self.due_layers(self.layers)}
        fresh = [name for name, own in steps.items() if not own or (own - 1) % self.every == 0]
        self._remember(self._shards_of(self.layers), fresh)

    def feedback(self, layers: Layers) -> dict[str, Tensor]:
        self._remember(layers, ())
        feedbacks, computed = {}, {}
        trained: dict[int, Tensor] = {}
        for position, name, layer in self.due_layers(layers):
            if sources := [each for each in layer.sources() if each.requires_grad]:
                weight = widened(layer.present_weight())
                step = weight - self.state["weights"][position].to(weight)
                step = as_taken(
                    layer, varied(step, self.variation, self.seed_of(position), position)
                )
                feedbacks[name] = step.add_(layer.feedback).mul_(1 - self.decay)
                trained |= {id(each): each for each in sources}  # tied weights shrink once
                if not self.phases_of(position) and layer.weight is not sources[0]:
                    computed[name] = weight.norm()
        for parameter in trained.values():
            parameter.mul_(1 - self.decay)
        self._remember(layers, self.due)
        self._warn_of_fixed_sizes(layers, computed)
        return feedbacks

    def _remember(self, layers: Layers, names: Collection[str]) -> None:
        """Note W in these layers, and in any that are new or were on the meta device."""
        known = self.state.get("weights") or []
        self.state["weights"] = [
            layer.present_weight().clone() if name in names or at >= len(known) else known[at]
            for at, (name, layer) in enumerate(layers.items())
        ]

    def _warn_of_fixed_sizes(self, layers: Layers, sizes: Mapping[str, Tensor]) -> None:
        """Warn if a computed W has kept the norm in ``sizes`` although its parameters shrank."""
        for name, size in sizes.items() if self.decay > _MEASURABLE_DECAY else ():
            if widened(layers[name].present_weight()).norm() > size * (1 - self.decay / 2):
                self.warn_once(
                    "normalised",
                    f"The W of layer {name!r} is normalised, so KP's decay shrinks only its B. "
                    "That B follows W's recent steps, and will not converge to W. SAL() does.",
                )
