"""From the spike-timing signal G to a step of B. Every form of SAL is built on this.

For weights that are small enough, G = k · gain · (W − B) + noise. The paper steps along G at a
fixed rate. Calibrated and local SAL choose the step instead. They run a network twice: the two
halves agree in the gap W − B and differ in the noise, so their sum and their difference tell how
much of G is signal. That share of the estimate is then added to B. Both rules also keep the gain
low enough for G to stay linear, which the largest singular value of the weights decides.
"""

from functools import cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

Values = TypeVar("Values", Tensor, np.ndarray)

_STEPS_PER_OCTAVE = 16


def fixed_rate_step(g: Values, lr: float, tau_ref: int) -> Values:
    """Return the paper's update, ΔB = lr · τ · G."""
    return lr * tau_ref * g


def sum_and_difference(first: Values, second: Values) -> tuple[Values, Values]:
    """Combine two independent estimates of G.

    Their sum holds the gap and noise. Their difference holds as much noise, and nothing else.
    """
    return first + second, first - second


class GapEstimate(NamedTuple):
    """The size of a gap W − B, and of the noise that it was measured with.

    The fields are numbers, or arrays with one for each layer, in any common unit.

    Attributes:
        signal: The mean square of the true gap.
        noise: The mean square of the error with which each synapse's gap was measured.
    """

    signal: Any
    noise: Any

    @classmethod
    def from_halves(cls, sum_square: Any, difference_square: Any) -> "GapEstimate":
        """Estimate both from the mean squares of :func:`sum_and_difference`.

        The signal is unbiased, and so comes out negative at times when it is small.
        """
        return cls(sum_square - difference_square, difference_square)

    @property
    def best_share(self) -> Any:
        """The share of the measured gap to close, which makes :meth:`left_after` smallest."""
        return self.signal / np.maximum(self.signal + self.noise, 1e-30)

    def left_after(self, share: Any, nonlinearity: float = 0.0) -> Any:
        """Return the mean square of the gap that is left once this share has been closed.

        The rest of the old gap stays, and the step brings its noise with it. ``nonlinearity`` is
        the share of the signal that counts as noise too, because G is not quite linear in the gap.
        """
        return (1 - share) ** 2 * self.signal + share**2 * (self.noise + nonlinearity * self.signal)


def squared_singular_values(tiles: Tensor, iterations: int) -> Tensor:
    """Estimate the square of each tile's largest singular value, by power iteration.

    Scale the tiles to a largest entry near 1 first, so that no square overflows or vanishes. Pass
    the result through :func:`coarsely_rounded` before it decides anything.
    """
    vector = _start_vector(tiles.shape[2]).to(tiles.device).expand(len(tiles), 1, -1)
    for _ in range(iterations):
        length = torch.linalg.vector_norm(vector, dim=2, keepdim=True)
        vector = (vector / length.clamp_(min=1e-12)).bmm(tiles.mT).bmm(tiles)
    return torch.linalg.vector_norm(vector, dim=(1, 2))


def coarsely_rounded(sizes: Any) -> Any:
    """Round to steps of about 4%, so that the last bits of a threaded product cannot change B."""
    with np.errstate(divide="ignore"):
        return np.exp2(np.round(np.log2(sizes) * _STEPS_PER_OCTAVE) / _STEPS_PER_OCTAVE)


@cache
def _start_vector(length: int) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return torch.randn(length, generator=generator, device="cpu", dtype=torch.float32)
