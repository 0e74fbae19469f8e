"""A device that shares no code with the engine, and the ways in which one can be broken."""

import numba
import numpy as np
import torch

from torchsal import Readings


@numba.njit(fastmath=True)
def _run(up, down, lower_bias, upper_bias, steepness, steps, seed):
    """τ = 2: a spike acts on the next step, on which its neuron cannot fire."""
    np.random.seed(seed)
    n_in, n_out = up.shape
    causal, acausal = np.zeros((n_out, n_in), np.float32), np.zeros((n_out, n_in), np.float32)
    lower, upper = np.zeros(n_in, np.float32), np.zeros(n_out, np.float32)
    lower_count, upper_count = np.zeros(n_in), np.zeros(n_out)
    for _ in range(steps):
        u_lower, u_upper = lower_bias.copy(), upper_bias.copy()
        for i in np.nonzero(lower)[0]:
            for o in range(n_out):
                u_upper[o] += up[i, o]
        for o in np.nonzero(upper)[0]:
            for i in range(n_in):
                u_lower[i] += down[o, i]
        for u, last in (u_lower, lower), (u_upper, upper):
            for n in range(len(u)):
                odds = 2 * np.exp(min(-steepness * u[n], 50.0))
                u[n] = last[n] == 0 and np.random.random() * (1 + odds) < 1
        for o in range(n_out):
            for i in range(n_in if upper[o] else 0):
                causal[o, i] += u_lower[i]
            for i in range(n_in if u_upper[o] else 0):
                acausal[o, i] += lower[i]
        lower, upper = u_lower, u_upper
        for i in range(n_in):
            lower_count[i] += lower[i]
        for o in range(n_out):
            upper_count[o] += upper[o]
    return causal / 2, acausal / 2, lower_count, upper_count


class Chip:
    def __init__(
        self, shape=(16, 24), scale=1.0, spread=0.0, sensor=0.0, offset=0.0, steepness=1.0
    ):
        self.shape, self.steps, self.steepness = shape, 0, steepness
        self._rng = rng = np.random.default_rng(0)

        def factors(spread, *size):
            variance = np.log1p(spread**2)
            return rng.lognormal(-variance / 2, variance**0.5, size)

        self.stored = scale * rng.uniform(-1, 1, shape) / shape[1] ** 0.5
        self.weight = self.stored * factors(spread, *shape) * factors(spread, shape[0], 1)
        self.on_feedback = factors(spread, *shape) * factors(spread, shape[1])
        self.sensors = factors(sensor, 2, *shape)
        self.offsets = [offset * rng.normal(size=n) for n in shape[::-1]]

    def run(self, feedback, biases, gain, steps):
        self.steps += steps
        arrays = [gain * self.weight.T, gain * feedback.numpy() * self.on_feedback]
        arrays += [bias.numpy() + offset for bias, offset in zip(biases, self.offsets, strict=True)]
        arrays = [np.ascontiguousarray(each, np.float32) for each in arrays]
        causal, acausal, *counts = _run(*arrays, self.steepness, steps, self._rng.integers(2**31))
        sums = causal * self.sensors[0], acausal * self.sensors[1], *counts
        return Readings(*(torch.from_numpy(each / steps) for each in sums))

    def angle(self, feedback, where=...):
        w, b = self.weight[where].ravel(), (np.asarray(feedback) * self.on_feedback)[where].ravel()
        return np.degrees(np.arccos(w @ b / np.linalg.norm(w) / np.linalg.norm(b)))


class Altered:
    """Passes a chip's runs through ``change(run, feedback, biases, gain, steps)``."""

    def __init__(self, chip, change):
        self.shape, self._chip, self._change = chip.shape, chip, change

    def run(self, *arguments):
        return self._change(self._chip.run, *arguments)
