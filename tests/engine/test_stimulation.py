"""Both backends' RDD and STDWI against their equations, step by step on the same stimulus."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from torchsal.engine.stimulation import RDD_DRIVE, STDWI_DRIVE, load
from torchsal.engine.stimulation.cpu import from_strips, to_strips

both = pytest.mark.parametrize("backend", ["numba", "torch"])


def drive_of(backend, drive, neurons, steps, seed=1, **options):
    """The whole stimulus, as (neurons, steps)."""
    stretches = load(backend).stimulus(neurons, steps, drive, seed=seed, **options)
    if backend == "torch":
        return torch.cat(list(stretches)).numpy().T
    return from_strips(np.concatenate(list(stretches), axis=1), neurons)


def in_stretches(backend, drive):
    """Cut anywhere, so that windows and PSPs span the edges."""
    parts = np.split(drive, [7, 450, 1033], axis=1)
    if backend == "torch":
        return [torch.from_numpy(part.T).double() for part in parts]
    return [to_strips(part, np.uint8) for part in parts]


def psp(t):
    return (np.exp(-t / 10) - np.exp(-t / 3)) / 7


def slow_rdd(weight, lines, drive, lr):
    (n_out, n_in), steps = weight.shape, len(drive)
    kappa = psp(np.arange(30, 0, -1))
    drive = np.concatenate([np.zeros((30, n_in)), drive])
    below, above = np.zeros((30 + steps, n_in)), np.zeros((30 + steps, n_out))
    v, u, upper_v = -np.ones(n_in), -np.ones(n_in), -np.ones(n_out)
    (r, c, m, z), upper_r = np.zeros((4, n_in)), np.zeros(n_out)
    response, baseline = np.zeros((2, n_out, n_in))
    lines, back_to_back = lines.copy(), 0
    for n in range(30, 30 + steps):
        current, q = 4 * kappa @ drive[n - 29 : n + 1], kappa @ above[n - 30 : n]
        ending = c == 1
        m = np.where(c > 0, np.maximum(m, u), m)
        r, v, u = np.maximum(r - 1, 0), 0.3 * v + 0.6 * current, 0.3 * u + 0.6 * current
        response[:, c > 0] += q[:, None]
        baseline[:, c == 0] = q[:, None]
        below[n] = spiked = (v >= 1) & (r == 0)
        v[spiked], r[spiked] = -1, 3
        for j in np.flatnonzero(ending & (abs(m - 1) <= 10)):
            a, b = lines[:, j, 2:].T if z[j] >= 1 else lines[:, j, :2].T
            error = a * m[j] + b - (response[:, j] / 30 - baseline[:, j])
            a -= lr * error * m[j]
            b -= lr * error
        c = np.maximum(c - 1, 0)
        u[c == 0] = v[c == 0]
        c[(c == 0) & (abs(u - 1) <= 0.1)] = 30
        z += (c > 0) & spiked
        z[ending] = m[ending] = response[:, ending] = 0
        back_to_back += (ending & (c == 30)).sum()

        upper_r = np.maximum(upper_r - 1, 0)
        upper_v = 0.3 * upper_v + 0.6 * weight @ (kappa @ below[n - 29 : n + 1])
        above[n] = spiked = (upper_v >= 1) & (upper_r == 0)
        upper_v[spiked], upper_r[spiked] = -1, 3
    assert back_to_back > 0
    return lines, above.sum(0)


def slow_stdwi(weight, estimate, drive, lr, decay):
    def fire(currents):
        v, spikes = np.zeros(currents.shape[1]), np.zeros(currents.shape)
        for n in range(1, len(currents)):
            v = 0.975 * v + 0.0125 * currents[n - 1]
            spikes[n] = v >= 1
            v[v >= 1] = -1
        return spikes

    def filtered(spikes, shape):
        result = np.zeros(spikes.shape)
        for n, j in np.argwhere(spikes):
            result[n:, j] += shape[: len(spikes) - n]
        return result

    t = 0.25 * np.arange(len(drive))
    below = fire(10 * filtered(drive, psp(t)))
    above = fire(filtered(below, psp(t)) @ weight.T)
    fast, slow = filtered(below, np.exp(-t / 10)), filtered(below, 0.05 * np.exp(-t / 200))
    estimate = estimate.copy()
    for n, i in np.argwhere(above):
        estimate[i] += lr * (fast[n] - slow[n] - decay * estimate[i])
    return estimate, above.sum(0)


@both
@pytest.mark.parametrize("start", [0.0, 0.1])
def test_rdd_follows_its_equations(backend, start):
    generator = np.random.default_rng(0)
    weight = 10 * generator.normal(size=(19, 37))
    weight[3] = -abs(weight[3])
    lines = start * generator.normal(size=(19, 37, 4))
    drive = drive_of("numba", RDD_DRIVE, 37, 2500)
    drive[0, 1500:1600] = 1 + np.arange(100) // 12  # drives one peak beyond the limit of 11
    found, counts = load(backend).fit_lines(weight, lines, in_stretches(backend, drive), 0.01)
    expected, expected_counts = slow_rdd(weight, lines, drive.T, 0.01)
    assert counts.tolist() == expected_counts.tolist()
    assert counts[3] == 0 < np.median(counts)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)
    assert np.array_equal(found == 0, expected == 0)
    assert (found != lines).mean((0, 1)).min() > 0.3


@both
def test_stdwi_follows_its_equations(backend):
    generator = np.random.default_rng(0)
    weight, estimate = 40 * generator.normal(size=(19, 37)), generator.normal(size=(19, 37))
    drive = drive_of("numba", STDWI_DRIVE, 37, 8000)
    found, counts = load(backend).infer_weights(
        weight, estimate, in_stretches(backend, drive), 0.03, 0.2
    )
    expected, expected_counts = slow_stdwi(weight, estimate, drive.T, 0.03, 0.2)
    assert counts.tolist() == expected_counts.tolist()
    assert counts.sum() > 100
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)


@both
@pytest.mark.parametrize(
    ("drive", "block", "law"),
    [(RDD_DRIVE, 100, stats.poisson(0.2)), (STDWI_DRIVE, 400, stats.bernoulli(0.05))],
)
def test_a_fresh_fifth_is_driven_in_each_block(backend, drive, block, law):
    blocks = drive_of(backend, drive, 50, 1000 * block).reshape(50, 1000, block)
    is_on = blocks.any(2)  # a driven neuron stays without a spike once in 5e8 blocks
    assert set(is_on.sum(0)) == {10}
    assert (is_on[:, 1:] & is_on[:, :-1]).mean() == pytest.approx(0.04, abs=0.004)
    counts = blocks[is_on]
    for count in range(5):
        expected = counts.size * law.pmf(count)
        assert abs((counts == count).sum() - expected) <= 4 * math.sqrt(expected)
    # Correlated drives would look like weights.
    noise = ((blocks - law.mean()) * is_on[..., None]).reshape(50, -1)
    correlations = np.corrcoef(noise)[np.triu_indices(50, 1)]
    assert abs(correlations).max() < 5 / math.sqrt(noise.shape[1])


@both
def test_the_stimulus_depends_on_the_seed_and_not_on_its_stretches(backend):
    whole = drive_of(backend, RDD_DRIVE, 20, 1234)
    assert np.array_equal(whole, drive_of(backend, RDD_DRIVE, 20, 1234, receivers=30_000))
    assert not np.array_equal(whole, drive_of(backend, RDD_DRIVE, 20, 1234, seed=2))
