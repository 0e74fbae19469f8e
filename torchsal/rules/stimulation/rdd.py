"""Weight inference by regression discontinuity design."""

import numpy as np
import torch

from torchsal.checks import in_range, positive
from torchsal.engine.backend import load_backend
from torchsal.engine.jobs import lif
from torchsal.rules.stimulation.base import Memory, StimulationRule, spread

# The published gain grows with the number of inputs. With few, no upper neuron would ever fire.
_FEWEST_INPUTS = 50
# Above this rate, a step at a high peak overshoots and the lines can diverge.
_HIGHEST_LR = 0.1
_SATURATED = 0.99


class RDD(StimulationRule):
    """Regression discontinuity design: estimate W from a jump in the upper neurons' response.

    After Guerguiev, Kording and Richards (2019). A layer is simulated as two populations of LIF
    neurons, of which the lower one is stimulated. Whenever a lower neuron comes near its threshold,
    each of its synapses fits a line a·m + b to the upper neuron's response against the peak m of
    the lower one's drive: the "+" line if the lower neuron then fired, and else the "−" line. B is
    the gap between the two lines at the threshold, m = 1::

        β = (a⁺ + b⁺) − (a⁻ + b⁻)        B = σ₀ · β / std(β)

    σ₀ is the standard deviation of the first B. A convolution's kernel is taken as a matrix of
    shape ``(out, in·k·k)``.

    Args:
        every: A phase runs on the first optimizer step, and then every so many steps. The default
            is one epoch of CIFAR-10.
        steps: The simulated steps of one phase, for each layer. A step is 1 ms.
        lr: The learning rate of the lines, below 0.1.
        seed: The seed of the stimulus. By default it is drawn from torch's generator.
        backend: "numba", the default, or "torch", which is the readable definition and slow.
        distributed: Under ``torch.distributed``, keep B equal on all ranks. Each runs the whole
            phase.

    Example:
        >>> import torchsal
        >>> layer = torchsal.Reciprocal(50, 50)
        >>> torchsal.RDD().attach(layer).step()
        >>> torchsal.alignment(layer)["layer"].angle < 75
        True
    """

    def __init__(
        self,
        *,
        every: int = 782,
        steps: int = 30_000,
        lr: float = 0.001,
        seed: int | None = None,
        backend: str | None = None,
        distributed: bool = True,
    ) -> None:
        self.lr = in_range("lr", positive("lr", lr), 0, _HIGHEST_LR)
        super().__init__(
            steps=steps, every=every, seed=seed, backend=backend, distributed=distributed
        )

    def _infer(
        self, weight: np.ndarray, feedback: np.ndarray, memory: Memory, seed: int
    ) -> tuple[np.ndarray, Memory, np.ndarray]:
        n_out, n_in = weight.shape
        scaled = weight / (spread(weight) or 1.0) * (0.2 * max(n_in, _FEWEST_INPUTS))
        backend = load_backend(self.backend)
        drive = backend.stimulus(n_in, self.steps, lif.RDD_DRIVE, seed=seed, receivers=n_out)
        if "lines" in memory:
            lines = memory["lines"].cpu().numpy()
        else:
            lines = np.zeros((n_out, n_in, 4), np.float32)
        if lines.shape != (n_out, n_in, 4):
            raise ValueError(
                f"This RDD has lines of the shape {lines.shape}, which do not fit a layer of "
                f"{n_out} × {n_in} weights. Make a new rule for each target."
            )
        lower = np.zeros((), np.int64)
        lines, counts = backend.fit_lines(scaled, lines, drive, self.lr, lower)
        self.spikes += int(lower + counts.sum())

        jump = (lines[..., 2] + lines[..., 3]) - (lines[..., 0] + lines[..., 1])
        if (known := jump != 0).any():
            feedback = np.where(known, jump * (memory["spread"] / spread(jump[known])), feedback)
        responded = (counts > 0) & (counts * lif.RDD_REFRACTORY < _SATURATED * self.steps)
        return feedback, {"lines": torch.from_numpy(lines.astype(np.float32, "C"))}, responded
