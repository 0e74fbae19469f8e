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
    """Estimate W from the jump in an upper neuron's response at a lower neuron's threshold.

    After Guerguiev, Kording and Richards (2019). Whenever a lower neuron comes near its threshold,
    each pair fits a line to the response against the peak of the drive: the "+" line if the neuron
    then fired, else the "−" line. B is the gap between them at the threshold::

        β = (a⁺ + b⁺) − (a⁻ + b⁻)        B = σ₀ · β / std(β)

    where σ₀ is the spread of the first B. A convolution is its kernel as an (out, in·k·k) matrix.

    Args:
        every: a phase for each epoch of CIFAR-10 is one in 782 batches.
        steps: the simulated steps of one phase, for each layer. A step is 1 ms.
        lr: the learning rate of the lines.
        backend: "numba", the default, or "torch", which is the readable definition and slow.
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
        lines, counts = backend.fit_lines(scaled, lines, drive, self.lr)

        jump = (lines[..., 2] + lines[..., 3]) - (lines[..., 0] + lines[..., 1])
        if (known := jump != 0).any():
            feedback = np.where(known, jump * (memory["spread"] / spread(jump[known])), feedback)
        answered = (counts > 0) & (counts * lif.RDD_REFRACTORY < _SATURATED * self.steps)
        return feedback, {"lines": torch.from_numpy(lines.astype(np.float32, "C"))}, answered
