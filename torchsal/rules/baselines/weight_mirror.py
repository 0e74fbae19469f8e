"""The weight mirror."""

from torch import Tensor

from torchsal.checks import in_range, positive, whole_number
from torchsal.engine.memory import require_memory
from torchsal.rules.core.base import Layers, Rule
from torchsal.rules.core.weights import as_taken, varied, widened
from torchsal.seeds import seeded_generator


class WeightMirror(Rule):
    """The weight mirror: send noise ξ through W, and move B toward the covariance of Wξ and ξ.

    After Akrout et al. (2019): ΔB = r · (⟨(W ξ) ξᵀ⟩ − B), with ξ ~ N(0, 1). In phase n,
    r = max(rate, 1 / n), so that the first phases are averaged.

    Args:
        rate: The fraction of the way to the covariance that B moves in a phase, at most 1.
        samples: The number of noise vectors in one phase, shared among the ranks.
        variation: Each feedback synapse multiplies its updates by a fixed log-normal factor, of
            mean 1 and this standard deviation.
        every: A phase runs on the first optimizer step, and then every so many steps.
        seed: The seed of the noise and of those factors. By default it is drawn from torch's
            generator.
        distributed: Under ``torch.distributed``, keep B equal on all ranks.

    Example:
        >>> import torchsal
        >>> layer = torchsal.Reciprocal(20, 10)
        >>> torchsal.WeightMirror().attach(layer).step()
        >>> torchsal.alignment(layer)["layer"].angle < 15
        True
    """

    draws_noise = takes_small_steps = True
    works_on_shards = can_undo_step = True
    cannot_honour = ()

    def __init__(
        self,
        *,
        rate: float = 0.05,
        samples: int = 1024,
        variation: float = 0.0,
        every: int = 10,
        seed: int | None = None,
        distributed: bool = True,
    ) -> None:
        self.rate = positive("rate", rate)
        if self.rate > 1:
            raise ValueError(f"rate is a share of the gap and can be at most 1, but is {rate}.")
        self.samples = whole_number("samples", samples, minimum=1)
        self.variation = in_range("variation", variation, 0)
        super().__init__(every=every, seed=seed, distributed=distributed)

    def feedback(self, layers: Layers) -> dict[str, Tensor]:
        feedbacks = {}
        for position, name, layer in self.due_layers(layers):
            phase, seed = self.records[name].phases, self.seed_of(position)
            ranks = self.copies_of(name)
            samples = -(-self.samples // ranks.count)
            rate = max(self.rate, 1 / (phase + 1))
            groups, n_out, n_in = shape = layer.matrix_shape
            weight, feedback = (
                widened(w).reshape(shape) for w in (layer.effective_weight(), layer.feedback)
            )
            size = groups * samples * (n_in + n_out) * weight.element_size()
            require_memory(size, weight.device, f"The noise for {name!r}", "Use fewer samples.")
            generator = seeded_generator(weight.device, seed, phase, position, ranks.index)
            noise = weight.new_empty(groups, n_in, samples).normal_(generator=generator)
            covariance = ranks.mean(weight @ noise @ noise.mT / samples)
            update = varied(self, rate * (covariance - feedback), self.variation, position)
            feedbacks[name] = feedback + as_taken(layer, update)
        return feedbacks
