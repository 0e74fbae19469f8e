"""The 16-bit kernel for SAL's tiles, against the firing law and the other kernels."""

import pytest
import torch
from torch.testing import assert_close

from torchsal import TriangularWindow
from torchsal.engine import Network, correlate, simulate
from torchsal.engine.populations.cpu import tiles

OPTIONS = {"window": TriangularWindow(), "seed": 0}


@pytest.fixture
def tiled(monkeypatch):
    """The plans that the kernel has run."""
    plans, run = [], tiles.simulate
    monkeypatch.setattr(tiles, "simulate", lambda *x: plans.append(x[0]) or run(*x))
    return plans


def tile(n_out=64, n_in=128, spread=0.2, batch=1):
    w, b = spread * torch.randn(2, batch, n_out, n_in)
    return Network.chain([w], [b], [-0.2 * b.sum(1), -0.2 * w.sum(2)], tau_ref=2)


def test_lone_neurons_fire_by_the_law_and_independently(tiled):
    biases, steps = torch.linspace(-9, 9, 192)[torch.randperm(192)], 200_000
    network = Network([biases[None, :128], biases[None, 128:]], {}, tau_ref=2)
    spikes = simulate(network, steps, record=True, **OPTIONS).spikes[:, 0, 0].float()
    rates = biases.sigmoid() / 2
    assert len(tiled) == 1
    assert ((spikes.mean(0) - rates).abs() < 2e-4 + 4.5 * (rates / steps).sqrt()).all()
    assert not (spikes[1:] * spikes[:-1]).any()
    lively = spikes[:, biases.abs() < 2]
    lively = (lively - lively.mean(0)) / lively.std(0)
    # Regular spikes widen the standard error of a correlation by up to 1.7.
    for products in lively.T @ lively, lively[1:].T @ lively[:-1]:
        assert products.fill_diagonal_(0).abs().max() / steps < 4.5 * 1.7 / steps**0.5


@pytest.mark.parametrize("shape", [(64, 128), (128, 64), (37, 61), (90, 23)])
@pytest.mark.parametrize("pair", [(1, 0), (0, 1)])
def test_g_is_that_of_the_recorded_spikes_also_across_runs(shape, pair, tiled):
    network, options = tile(*shape), {"pairs": [pair], "record": True, **OPTIONS}
    first = simulate(network, 1, **options)
    second = simulate(network, 700, state=first.state, **options)
    apart = simulate(network, 700, state=first.state, apart=True, **options).g[pair]
    sides = torch.cat([first.spikes, second.spikes])[:, 0, 0].split(network.sizes, dim=1)
    post, pre = (sides[at].float() for at in pair)
    assert len(tiled) == 3
    expected = correlate(post, pre, tau_ref=2, window=TriangularWindow(), backend="torch")
    assert_close(second.g[pair][0, 0], expected * 701 / 700)
    assert_close(apart[:, 0, 0] * 1400, torch.stack([post[:-1].T @ pre[1:], post[1:].T @ pre[:-1]]))
    assert_close(second.rates[0], second.spikes[:, 0, 0].float().mean(0))
    assert torch.equal(second.state[0, 0], second.spikes[-2:, 0, 0])


@pytest.mark.parametrize("shape", [(64, 128), (100, 40)])
def test_coupled_neurons_behave_as_in_the_general_kernel(shape, monkeypatch):
    def measured():
        activity = simulate(network, 100_000, pairs=[(1, 0)], replicas=2, splits=2, **OPTIONS)
        return activity.g[1, 0][0], activity.rates

    network = tile(*shape)
    ours, rates = measured()
    monkeypatch.setattr(tiles, "tiles_of", lambda plan: None)
    theirs, their_rates = measured()
    noise = (theirs[0] - theirs[1]).std().item()
    assert theirs.std() > 5 * noise
    assert (ours[0] - theirs[0]).std() == pytest.approx(noise, rel=0.05)
    assert_close(rates, their_rates, atol=0.006, rtol=0)


@pytest.mark.parametrize("spread", [1e-4, 2])
def test_weights_that_16_bits_cannot_hold_go_to_the_general_kernel(spread, tiled):
    simulate(tile(spread=spread), 10, **OPTIONS)
    assert not tiled


def test_threads_change_nothing_and_each_tile_has_its_own_steps(threads):
    network, steps, results = tile(batch=5), torch.tensor([600, 0, 3, 252, 253]), []
    for count in 1, 3:
        threads(count)
        results.append(simulate(network, steps, pairs=[(1, 0)], replicas=4, splits=2, **OPTIONS))
    assert torch.equal(results[0].g[1, 0], results[1].g[1, 0])
    assert results[0].rates.any(1).tolist() == [True, False, True, True, True]
