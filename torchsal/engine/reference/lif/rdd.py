"""The two populations of RDD, in steps of 1 ms. docs/rdd-stdwi.md has the equations."""

from collections.abc import Iterable
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from torchsal.engine.jobs.lif import RDD_REFRACTORY

_SPAN = 30  # of the PSP, and of the time for which a response is summed


class _Filter:
    """κ(k) = (exp(−k/10) − exp(−k/3)) / 7, where the latest input has k = 1."""

    def __init__(self, like: Tensor) -> None:
        lags = torch.arange(1, _SPAN + 1, dtype=like.dtype, device=like.device)
        self._psp = (torch.exp(-lags / 10) - torch.exp(-lags / 3)) / 7
        self._recent = like.new_zeros(_SPAN, len(like))

    def __call__(self, spikes: Tensor) -> Tensor:
        self._recent = torch.cat([spikes[None].to(self._recent), self._recent[:-1]])
        return self._psp @ self._recent


class _Neurons:
    def __init__(self, like: Tensor) -> None:
        self.v, self._rest = torch.full_like(like, -1), torch.zeros_like(like)

    def fire(self, current: Tensor) -> Tensor:
        rest, v = (self._rest - 1).clamp(min=0), 0.3 * self.v + 0.6 * current
        spikes = (v >= 1) & (rest == 0)
        self.v, self._rest = v.masked_fill(spikes, -1), rest.masked_fill(spikes, RDD_REFRACTORY)
        return spikes


def fit_lines(
    weight: np.ndarray,
    lines: np.ndarray,
    stimulus: Iterable[Tensor],
    lr: float,
    tally: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    w, fitted = torch.from_numpy(weight), torch.from_numpy(lines.astype(np.float64))
    lower, upper = _Neurons(w[0]), _Neurons(w[:, 0])
    from_drive, from_below, from_above = _Filter(w[0]), _Filter(w[0]), _Filter(w[:, 0])
    shadow, (left, peak, fired) = lower.v, w.new_zeros(3, w.shape[1])
    (response, baseline), (q, counts) = w.new_zeros(2, *w.shape), w.new_zeros(2, len(w))

    for drive in chain.from_iterable(stimulus):
        current, is_open, ending = 4 * from_drive(drive), left > 0, left == 1
        peak = torch.where(is_open, peak.maximum(shadow), peak)
        shadow = 0.3 * shadow + 0.6 * current
        response = response + q[:, None] * is_open
        baseline = torch.where(is_open, baseline, q[:, None])
        spikes = lower.fire(current)
        if tally is not None:
            tally += int(spikes.sum())

        for j in (ending & ((peak - 1).abs() <= 10)).nonzero()[:, 0]:
            slope, intercept = (fitted[:, j, 2:] if fired[j] else fitted[:, j, :2]).T
            error = slope * peak[j] + intercept - (response[:, j] / _SPAN - baseline[:, j])
            slope -= lr * error * peak[j]
            intercept -= lr * error

        left = (left - 1).clamp(min=0)
        shadow = torch.where(left == 0, lower.v, shadow)
        left = left.masked_fill((left == 0) & ((shadow - 1).abs() <= 0.1), _SPAN)
        fired = fired + (spikes & (left > 0))
        fired, peak, response = (each.masked_fill(ending, 0) for each in (fired, peak, response))

        answer = upper.fire(w @ from_below(spikes))
        q, counts = from_above(answer), counts + answer
    return fitted.numpy(), counts.numpy()
