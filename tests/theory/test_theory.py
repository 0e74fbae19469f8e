"""The exact two-neuron chain, against a dense version, the engine and the authors' calculator."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy.special import expit

from torchsal import AlphaPSP, ExpPSP, RectPSP, TriangularWindow, theory
from torchsal.engine import Network, simulate


def slow_stdd(w12, w21, b1, b2, tau, psp, max_lag):
    """Step through every pair of ages."""
    kernel = [0, *psp.values(tau).tolist(), *[0] * tau]
    oldest = len(kernel) - 1
    index = {ages: k for k, ages in enumerate(itertools.product(range(1, oldest + 1), repeat=2))}
    moves = np.zeros((2, 2, len(index), len(index)))
    for (a1, a2), k in index.items():
        p1 = expit(b1 + w12 * kernel[a2] - math.log(tau)) * (a1 >= tau)
        p2 = expit(b2 + w21 * kernel[a1] - math.log(tau)) * (a2 >= tau)
        for s1, s2 in itertools.product((0, 1), repeat=2):
            new = index[1 if s1 else min(a1 + 1, oldest), 1 if s2 else min(a2 + 1, oldest)]
            moves[s1, s2, k, new] = (p1 if s1 else 1 - p1) * (p2 if s2 else 1 - p2)
    state, step = np.full(len(index), 1 / len(index)), moves.sum((0, 1))
    for _ in range(500):
        state = state @ step
    first, second, p = moves[1].sum(0), moves[:, 1].sum(0), np.zeros(2 * max_lag + 1)
    for sign, start, end in (1, second, first), (-1, first, second):
        waiting = state @ start
        for lag in range(1, max_lag + 1):
            p[max_lag + sign * lag], waiting = (waiting @ end).sum(), waiting @ moves[0, 0]
    return p / p.sum()


@pytest.mark.parametrize("psp", [RectPSP(), AlphaPSP(0.9), ExpPSP(1.2)], ids=repr)
def test_the_stdd_equals_that_of_the_chain_over_all_ages(psp):
    lags, p = theory.stdd(1.2, -0.7, -0.5, 0.4, tau_ref=4, psp=psp, max_lag=30)
    assert lags.tolist() == list(range(-30, 31))
    np.testing.assert_allclose(p, slow_stdd(1.2, -0.7, -0.5, 0.4, 4, psp, 30), atol=1e-10)


# These probabilities are output of `stddc`, the calculator of Gierlich, Baumbach, Kungl, Max and
# Petrovici, at commit d1c07c0 of unibe-cns/sal-code (MIT licence).
@pytest.mark.parametrize(
    ("pair", "psp", "published"),
    [
        (
            (0.5, 1.5, -0.5, -0.2),
            RectPSP(),
            [0.0001491, 0.001244, 0.01246, 0.02482, 0.009649, 0.01139, 0.004159, 0.0004984],
        ),
        (
            (-1, -0.3, 0.4, -0.6),
            AlphaPSP(10),
            [0.0002492, 0.004744, 0.01039, 0.013, 0.01122, 0.008116, 0.007151, 0.0004427],
        ),
    ],
    ids=["rectangle", "alpha"],
)
def test_the_stdd_agrees_with_the_authors_calculator(pair, psp, published):
    lags, p = theory.stdd(*pair, tau_ref=30, psp=psp, max_lag=119)
    chosen = torch.isin(lags, torch.tensor([-90, -45, -20, -1, 1, 20, 45, 90]))
    # Their calculator treats spikes on the same step a little differently.
    np.testing.assert_allclose(p[chosen], published, rtol=0.01)


@pytest.mark.parametrize("psp", [RectPSP(), AlphaPSP(1.5), ExpPSP(2.0)], ids=repr)
def test_the_stdd_agrees_with_the_engines_histogram(psp):
    weights, biases = torch.tensor([[[0, 1.0], [-0.5, 0]]]), torch.tensor([[-0.5, 0.3]])
    network = Network([biases], {(0, 0): weights}, tau_ref=10, psp=psp)
    spikes = simulate(network, 2_000_000, record=True, seed=0).spikes[:, 0, 0]
    times = spikes.any(1).nonzero()[:, 0]
    before, after, waits = spikes[times[:-1]], spikes[times[1:]], times.diff()
    lags = torch.cat([waits[before[:, 1] & after[:, 0]], -waits[before[:, 0] & after[:, 1]]])
    counts = (lags[lags.abs() <= 20] + 20).bincount(minlength=41)
    _, p = theory.stdd(1.0, -0.5, -0.5, 0.3, psp=psp, max_lag=20)
    # 150,000 lags in 40 bins leave an L1 distance of about 0.012.
    assert (p - counts / counts.sum()).abs().sum() < 0.02 < 0.2 < (p - p.flip(0)).abs().sum()


@pytest.mark.parametrize("tau", [2, 10, 25])
@pytest.mark.parametrize("biases", [(0, 0), (-1, 1), (2, -3)])
def test_the_rectangles_attractor_is_the_diagonal(tau, biases):
    for w21 in -1.5, 0.0, 0.3, 2.0:
        assert theory.attractor(w21, *biases, tau_ref=tau) == pytest.approx(w21, abs=1e-6)


def test_the_phase_plane_points_to_the_diagonal():
    w12, w21 = torch.linspace(-2, 2, 5), torch.linspace(-1.5, 1.5, 4)
    plane = theory.phase_plane(w12, w21, -1, 0.5, window=TriangularWindow())
    assert torch.equal(plane.sign().float(), (w21 - w12[:, None]).sign())


def test_the_deviation_grows_with_the_psps_tail_and_needs_unequal_biases():
    shapes = RectPSP(), AlphaPSP(10 / 3), AlphaPSP(5.0)
    rect, short, long = (theory.mean_deviation(-0.5, 0.5, points=4, psp=psp) for psp in shapes)
    assert rect < 1e-6 < 0.01 < short < 0.1 < long
    assert theory.mean_deviation(0.5, 0.5, points=2, psp=AlphaPSP(5.0)) < 1e-6


@pytest.mark.parametrize("w", [-1.0, 1.0])
def test_the_integrated_deviation_is_never_negative_and_returns_to_zero(w):
    _, delta = theory.integrated_deviation(w, -0.5, -0.2, max_lag=300)
    assert delta.max() > 1e-4
    assert delta.min() > -1e-10
    assert delta[-1].abs() < 1e-10


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: theory.stdd(math.nan, 0, 0, 0), "w12"),
        (lambda: theory.stdd(0, 0, 0, 0, tau_ref=1), "tau_ref"),
        (lambda: theory.stdd(0, 0, 0, 0, max_lag=0), "max_lag"),
        (lambda: theory.stdd(0, 0, 0, 0, tau_ref=10**6), "GiB"),
        (lambda: theory.mean_deviation(0, 0, points=3), "even"),
    ],
)
def test_bad_input_is_named(call, named):
    with pytest.raises((ValueError, MemoryError), match=named):
        call()
