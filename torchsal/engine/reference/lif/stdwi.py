"""The two populations of STDWI, in steps of 0.25 ms. docs/rdd-stdwi.md has the equations."""

import math
from collections.abc import Iterable
from itertools import chain

import numpy as np
import torch
from torch import Tensor


def _faded(trace: Tensor, milliseconds: float) -> Tensor:
    return trace * math.exp(-0.25 / milliseconds)


class _Neurons:
    """Their input is filtered by (exp(−t/10) − exp(−t/3)) / 7, and acts from the next step on."""

    def __init__(self, like: Tensor) -> None:
        self._v, self._slow, self._fast = like.new_zeros(3, len(like))

    def fire(self, arriving: Tensor) -> Tensor:
        v = 0.975 * self._v + 0.0125 * (self._slow - self._fast) / 7
        self._slow, self._fast = _faded(self._slow, 10) + arriving, _faded(self._fast, 3) + arriving
        self._v = v.masked_fill(v >= 1, -1)
        return (v >= 1).double()


def infer_weights(
    weight: np.ndarray,
    estimate: np.ndarray,
    stimulus: Iterable[Tensor],
    lr: float,
    decay: float,
    tally: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    w, b = torch.from_numpy(weight), torch.from_numpy(estimate)
    lower, upper = _Neurons(w[0]), _Neurons(w[:, 0])
    (fast, slow), counts = w.new_zeros(2, w.shape[1]), w.new_zeros(len(w))
    for drive in chain.from_iterable(stimulus):
        below = lower.fire(10 * drive)
        if tally is not None:
            tally += int(below.sum())
        above = upper.fire(w @ below)
        fast, slow = _faded(fast, 10) + below, _faded(slow, 200) + 0.05 * below
        b, counts = b + lr * above[:, None] * (fast - slow - decay * b), counts + above
    return b.numpy(), counts.numpy()
