"""The weight mirror."""

from torch import Tensor

from torchsal.checks import in_range, positive, whole_number
from torchsal.engine.memory import require_memory
from torchsal.rules.core.base import Layers, Rule
from torchsal.rules.core.weights import as_taken, varied, widened
from torchsal.seeds import seeded_generator


class WeightMirror(Rule):
    """Send noise ξ through W, and move B toward the covariance of output and ξ.

    After Akrout et al., 2019: ΔB = r · (⟨(W ξ) ξᵀ⟩ − B), with ξ ~ N(0, 1). In phase n the share is
    r = max(rate, 1 / n), so that the first phases are averaged.

    Args:
        samples: the noise vectors of one phase, shared among the ranks.
        variation: the spread of a fixed factor, of mean 1, on each synapse's update.
    """

    draws_noise = takes_small_steps = True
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
        ranks, feedbacks = self.ranks, {}
        samples = -(-self.samples // ranks.count)
        for position, name, layer in self.due_layers(layers):
            phase = self.phases_of(position)
            rate = max(self.rate, 1 / (phase + 1))
            groups, n_out, n_in = shape = layer.matrix_shape
            weight, feedback = (
                widened(w).reshape(shape) for w in (layer.effective_weight(), layer.feedback)
            )
            size = groups * samples * (n_in + n_out) * weight.element_size()
            require_memory(size, weight.device, f"The noise for {name!r}", "Use fewer samples.")
            generator = seeded_generator(weight.device, self.seed, phase, position, ranks.index)
            noise = weight.new_empty(groups, n_in, samples).normal_(generator=generator)
            covariance = ranks.mean(weight @ noise @ noise.mT / samples)
            update = varied(rate * (covariance - feedback), self.variation, self.seed, position)
            feedbacks[name] = feedback + as_taken(layer, update)
        return feedbacks
