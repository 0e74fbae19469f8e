"""What RDD and STDWI share: both stimulate a layer's inputs, and infer W from the response."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsal import progress
from torchsal.checks import MOST_STEPS, whole_number
from torchsal.engine.backend import check_backend
from torchsal.engine.memory import require_memory
from torchsal.hardware.substrate import TIMING
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.rules.core.base import Layers, Rule
from torchsal.rules.core.weights import check_feedback
from torchsal.seeds import derive_seed

#: What a rule remembers of one layer. ``"spread"`` is the standard deviation of its first B.
Memory = dict[str, Any]

_BYTES_PER_SYNAPSE = 160
# A phase has failed if no more than this share of the upper neurons respond to the stimulus.
_FEWEST_RESPONSES = 0.1


class StimulationRule(Rule):
    """A rule that simulates each layer by itself, as two populations of LIF neurons.

    B does not act on the spikes, so layers are independent, and so are the rows of one layer. The
    groups of a convolution can therefore share one lower population.
    """

    draws_noise = simulates = True
    # Their neurons and plasticity are those of their papers, with no place for these.
    cannot_honour = ("offset", "sensor", "update", *TIMING)

    def __init__(
        self, *, steps: int, every: int, seed: int | None, backend: str | None, distributed: bool
    ) -> None:
        self.backend = check_backend(backend)
        self.steps = whole_number("steps", steps, 1, MOST_STEPS)
        super().__init__(every=every, seed=seed, distributed=distributed)

    @abstractmethod
    def _infer(
        self, weight: np.ndarray, feedback: np.ndarray, memory: Memory, seed: int
    ) -> tuple[np.ndarray, Memory, np.ndarray]:
        """Return the new B, the changed entries of the memory, and which upper neurons fired."""

    def feedback(self, layers: Layers) -> dict[str, Tensor]:
        due = self.due_layers(layers)
        for _, name, layer in due:
            check_feedback({name: layer})
            require_memory(
                layer.feedback.numel() * _BYTES_PER_SYNAPSE,
                torch.device("cpu"),
                f"Simulating layer {name!r}",
                f"Attach {type(self).__name__} to the other layers only.",
            )
        memories: dict[int, Memory] = dict(self.state.get("layers", {}))
        feedbacks = {}
        for position, name, layer in progress.each(due):
            if not layer.feedback.numel():
                continue
            # Each update builds on the last, so ranks cannot share the steps. Each runs them all.
            weight = _matrix(self.ranks.first_tensor(layer.effective_weight()), layer)
            old = _matrix(layer.feedback, layer)
            memory = memories.get(position) or {
                "spread": spread(old) or layer.initial_bound / math.sqrt(3)
            }
            seed = derive_seed(self.seed, self.phases_of(position), position)
            new, changes, responded = self._infer(weight, old, memory, seed)
            feedbacks[name], memories[position] = torch.from_numpy(new), memory | changes
            if responded.mean() <= _FEWEST_RESPONSES:
                self.warn_once(
                    f"activity of {position}",
                    f"Nearly all neurons of layer {name!r} were silent or saturated for a whole "
                    f"phase, so {type(self).__name__} learned little or nothing there. Pass more "
                    "steps; if the layer's weights are zero or of one sign, use SAL().",
                )
        self.state["layers"] = memories
        return feedbacks


def root_mean_square(values: np.ndarray) -> float:
    """Compute the root mean square in NumPy, whose sums do not depend on the number of threads."""
    return math.sqrt(np.square(values).mean())


def spread(values: np.ndarray) -> float:
    """Return the standard deviation, or the magnitude of the values if they are all alike."""
    size, deviation = root_mean_square(values), float(values.std())
    return deviation if deviation > 1e-6 * size else size


def _matrix(tensor: Tensor, layer: ReciprocalLayer) -> np.ndarray:
    """Copy a weight to a float64 matrix, with a row for each output neuron or channel."""
    values = tensor.detach().cpu().to(torch.float64, copy=True)
    return values.reshape(-1, layer.matrix_shape[2]).contiguous().numpy()
