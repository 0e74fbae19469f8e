"""The definition of ``stimulation``."""

import math
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from torchsal.engine.stimulation import RDD_REFRACTORY, Drive, driven_count

_SPAN = 30  # of RDD's PSP, and of the time for which a response is summed


def stimulus(
    neurons: int, steps: int, drive: Drive, *, seed: int, receivers: int = 0
) -> Iterator[Tensor]:
    """Yield the lower neurons' input spikes, a stretch of time each, in the backend's own layout.

    Here that is (steps, neurons). ``receivers`` is the size of the upper population, by which a
    backend may shorten the stretches.
    """
    generator = torch.Generator().manual_seed(seed)
    tails = torch.tensor(drive.tails, dtype=torch.float64, device="cpu")
    for start in range(0, steps, drive.block):
        length = min(drive.block, steps - start)
        is_on = torch.randperm(neurons, generator=generator, device="cpu") < driven_count(neurons)
        draws = tails.new_empty(length, neurons, 1).uniform_(generator=generator)
        yield ((draws < tails).sum(2) * is_on).double()


class _Filter:
    """κ(k) = (exp(−k/10) − exp(−k/3)) / 7, where the latest input has k = 1."""

    def __init__(self, like: Tensor) -> None:
        lags = torch.arange(1, _SPAN + 1, dtype=like.dtype, device=like.device)
        self._psp = (torch.exp(-lags / 10) - torch.exp(-lags / 3)) / 7
        self._recent = like.new_zeros(_SPAN, len(like))

    def __call__(self, spikes: Tensor) -> Tensor:
        self._recent = torch.cat([spikes[None].to(self._recent), self._recent[:-1]])
        return self._psp @ self._recent


class _RDDNeurons:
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
    """Run RDD from rest, in steps of 1 ms. Return the new lines and the upper spike counts.

    ``weight`` is W̃ as (out, in). ``lines`` is (out, in, 4), with a⁻, b⁻, a⁺ and b⁺. The number of
    the lower neurons' spikes is added to ``tally``, in place.
    """
    w, fitted = torch.from_numpy(weight), torch.from_numpy(lines.astype(np.float64))
    lower, upper = _RDDNeurons(w[0]), _RDDNeurons(w[:, 0])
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


def _faded(trace: Tensor, milliseconds: float) -> Tensor:
    return trace * math.exp(-0.25 / milliseconds)


class _STDWINeurons:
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
    """Run STDWI from rest, in steps of 0.25 ms. Return the new estimate and the upper spike counts.

    ``weight`` and ``estimate`` are (out, in), and ``tally`` is as for :func:`fit_lines`.
    """
    w, b = torch.from_numpy(weight), torch.from_numpy(estimate)
    lower, upper = _STDWINeurons(w[0]), _STDWINeurons(w[:, 0])
    (fast, slow), counts = w.new_zeros(2, w.shape[1]), w.new_zeros(len(w))
    for drive in chain.from_iterable(stimulus):
        below = lower.fire(10 * drive)
        if tally is not None:
            tally += int(below.sum())
        above = upper.fire(w @ below)
        fast, slow = _faded(fast, 10) + below, _faded(slow, 200) + 0.05 * below
        b, counts = b + lr * above[:, None] * (fast - slow - decay * b), counts + above
    return b.numpy(), counts.numpy()
