"""G against a sum over every pair of spikes."""

import math

import pytest
import torch
from own_shapes import OwnWindow

from torchsal import ExpWindow, TriangularWindow
from torchsal.engine import Network, correlate, simulate

pytestmark = pytest.mark.parametrize("backend", ["numba", "torch"])

TAU = 5
WINDOWS = {
    ExpWindow(): lambda d: math.exp(-d / TAU),
    ExpWindow(0.7): lambda d: math.exp(-d / 0.7),
    TriangularWindow(): lambda d: max(1 - d / TAU, 0),
    TriangularWindow(2): lambda d: max(1 - d / 2, 0),
    TriangularWindow(12.5): lambda d: max(1 - d / 12.5, 0),
    OwnWindow(numbers=(0.2, -0.9, 0.4)): lambda d: {1: 0.2, 2: -0.9, 3: 0.4}.get(d, 0),
    OwnWindow(numbers=(0.5, 0.25)): lambda d: 0.5**d * (d < 3),
    OwnWindow(numbers=tuple(1.5 / 2**d for d in range(1, 25))): lambda d: 1.5 / 2**d,
}


def pair_by_pair(post, pre, f):
    g = torch.zeros(post.shape[1], pre.shape[1])
    for i, post_train in enumerate(post.T):
        for j, pre_train in enumerate(pre.T):
            lags = (post_train.nonzero() - pre_train.nonzero().T).flatten()
            lags = lags[(lags != 0) & (lags.abs() < 200)].tolist()
            g[i, j] = sum(math.copysign(1, -lag) * f(abs(lag)) for lag in lags)
    return g / len(post)


def assert_same_g(actual, expected):
    # The exponential window ends where it has fallen to 5e-5. One pair is worth about 1e-3.
    torch.testing.assert_close(actual, expected, atol=2e-6, rtol=0)


@pytest.mark.parametrize("window", WINDOWS, ids=repr)
def test_given_spikes(backend, window):
    torch.manual_seed(0)
    post, pre = torch.rand(4500, 2) < 0.05, torch.rand(4500, 3) < 0.08
    g = correlate(post, pre, tau_ref=TAU, window=window, backend=backend)
    assert_same_g(g, pair_by_pair(post, pre, WINDOWS[window]))


@pytest.mark.parametrize("window", WINDOWS, ids=repr)
def test_simulated_spikes_across_blocks_and_runs(backend, window):
    torch.manual_seed(0)
    network = Network.chain(*torch.randn(2, 1, 2, 3), [torch.zeros(3), torch.ones(2)], TAU)
    options = {"pairs": [(1, 0), (0, 1), (0, 0)], "window": window, "backend": backend}
    silence = torch.zeros_like(simulate(network, 1, seed=0, **options).state)
    first = simulate(network, 613, state=silence, record=True, seed=1, **options)
    second = simulate(network, 3, state=first.state, record=True, seed=2, **options)
    third = simulate(network, 284, state=second.state, record=True, seed=3, **options)
    runs = [first, second, third]
    trains = torch.cat([run.spikes for run in runs])[:, 0, 0].split([3, 2], dim=1)
    for post, pre in options["pairs"]:
        g = sum(run.g[post, pre][0, 0] * len(run.spikes) for run in runs) / 900
        assert_same_g(g, pair_by_pair(trains[post], trains[pre], WINDOWS[window]))


@pytest.mark.parametrize("window", [ExpWindow(), TriangularWindow(2)], ids=repr)
def test_batches_splits_and_unequal_steps(backend, window):
    torch.manual_seed(0)
    biases = [torch.zeros(3, 200), torch.zeros(3, 70)]
    network = Network.chain(*torch.randn(2, 1, 3, 70, 200) / 20, biases, TAU)
    steps = torch.tensor([300, 0, 77])
    options = {"pairs": [(1, 0)], "replicas": 4, "splits": 2, "seed": 0, "backend": backend}
    options["window"] = window
    silence = torch.zeros_like(simulate(network, 1, **options).state)
    run = simulate(network, steps, state=silence, record=True, **options)
    assert not run.g[1, 0][1].any()
    assert not run.rates[1].any()
    for index in 0, 2:
        spikes = run.spikes[: steps[index], index]
        torch.testing.assert_close(run.rates[index], spikes.float().mean((0, 1)))
        each = [
            correlate(s[:, 200:], s[:, :200], tau_ref=TAU, window=window, backend="torch")
            for s in spikes.unbind(1)
        ]
        assert_same_g(run.g[1, 0][index], torch.stack(each).unflatten(0, (2, 2)).mean(1))
