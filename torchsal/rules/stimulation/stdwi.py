"""Spike-timing-dependent weight inference."""

import math

import numpy as np

from torchsal.checks import in_range, positive
from torchsal.engine.backend import load_backend
from torchsal.engine.jobs import lif
from torchsal.rules.stimulation.base import Memory, StimulationRule, root_mean_square, spread

# The published factor, for rows of W whose length is about 1.
_DRIVE = 75.0


class STDWI(StimulationRule):
    """Spike-timing-dependent weight inference: estimate W from which neurons fire just before.

    After Ahmad, Ambrogioni and van Gerven (2020). A layer is simulated as two populations of LIF
    neurons, of which the lower one is stimulated. With a fast and a slow trace of the spikes of
    lower neuron j, at each spike of upper neuron i::

        ΔB[i, j] = lr · (fast_j − slow_j − decay · B[i, j])

    A convolution's kernel is taken as a matrix of shape ``(out, in·k·k)``.

    Args:
        every: A phase runs on the first optimizer step, and then every so many steps. The default
            is one epoch of CIFAR-10.
        steps: The simulated steps of one phase, for each layer. A step is 0.25 ms.
        lr: The learning rate.
        decay: The weight decay of the estimate. ``lr · decay`` can be at most 1.
        rescale: Scale the estimate to the standard deviation of the layer's first B, as RDD does.
            Its own scale follows from ``decay``, and is far too large to train with.
        seed: The seed of the stimulus. By default it is drawn from torch's generator.
        backend: "numba", the default, or "torch", which is the readable definition and slow.
        distributed: Under ``torch.distributed``, keep B equal on all ranks. Each runs the whole
            phase.

    Example:
        >>> import torchsal
        >>> layer = torchsal.Reciprocal(50, 50)
        >>> torchsal.STDWI().attach(layer).step()
        >>> torchsal.alignment(layer)["layer"].angle < 75
        True
    """

    takes_small_steps = True

    def __init__(
        self,
        *,
        every: int = 782,
        steps: int = 400_000,
        lr: float = 0.02,
        decay: float = 0.1,
        rescale: bool = True,
        seed: int | None = None,
        backend: str | None = None,
        distributed: bool = True,
    ) -> None:
        self.lr, self.decay = positive("lr", lr), in_range("decay", decay, 0)
        if self.lr * self.decay > 1:
            raise ValueError(
                f"lr · decay is the share of B that a spike removes and can be at most 1, but is "
                f"{self.lr * self.decay:g}."
            )
        self.rescale = rescale
        super().__init__(
            steps=steps, every=every, seed=seed, backend=backend, distributed=distributed
        )

    def _infer(
        self, weight: np.ndarray, feedback: np.ndarray, memory: Memory, seed: int
    ) -> tuple[np.ndarray, Memory, np.ndarray]:
        n_out, n_in = weight.shape
        scaled = weight / (root_mean_square(weight) or 1.0) * (_DRIVE / math.sqrt(n_in))
        backend = load_backend(self.backend)
        drive = backend.stimulus(n_in, self.steps, lif.STDWI_DRIVE, seed=seed, receivers=n_out)
        # B is the estimate times "scale", so the estimate needs no storage of its own.
        estimate = feedback / memory.get("scale", 1.0)
        lower = np.zeros((), np.int64)
        estimate, counts = backend.infer_weights(
            scaled, estimate, drive, self.lr, self.decay, lower
        )
        self.spikes += int(lower + counts.sum())
        size = spread(estimate)
        scale = memory["spread"] / size if self.rescale and size else 1.0
        return estimate * scale, {"scale": scale}, counts > 0
