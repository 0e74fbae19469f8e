"""Calibrated SAL."""

import pytest
import torch
from rule_cases import angles, layer_with, sgd, small_model, train

import torchsal
from torchsal import SAL, align, alignment
from torchsal.engine import Network, simulate
from torchsal.hardware import simulated
from torchsal.hardware.tiling import Tiling
from torchsal.rules.sal.response import linear_response


@pytest.fixture
def simulations(monkeypatch):
    """The networks and steps that SAL asks the engine for."""
    calls = []

    def spy(network, steps, **options):
        calls.append((network, steps * options["replicas"]))
        return simulate(network, steps, **options)

    monkeypatch.setattr(simulated, "simulate", spy)
    return calls


def test_align_on_the_symmnet_chain(device):
    layers = [
        torchsal.Reciprocal(*shape).to(device) for shape in [(1600, 384), (384, 192), (192, 10)]
    ]
    align(layers, steps=320_000)
    for entry, limit in zip(alignment(layers).values(), [20, 12, 8], strict=True):
        assert entry.angle < limit
        assert entry.norm_ratio == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    "change",
    [
        lambda w: w * 1e-3,
        lambda w: w * 50,
        lambda w: w + 0.5,
        lambda w: w + torch.randn(300, 1) * torch.randn(70),
        lambda w: w * (torch.rand_like(w) < 0.05),
    ],
    ids=["tiny", "huge", "offset", "one direction", "sparse"],
)
def test_awkward_weights(change, device):
    layer = layer_with(change(torchsal.Reciprocal(70, 300).weight.detach())).to(device)
    align(layer, steps=320_000)
    assert angles(layer)[0] < 30
    assert alignment(layer)["layer"].norm_ratio == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("size", [1e-25, 1e25])
def test_weights_whose_squares_leave_float32_are_aligned(size, device):
    weight = torch.randn(20, 30)
    align(layer := layer_with(size * weight).to(device), steps=50_000)
    assert torch.dist(layer.feedback.cpu() / size, weight) < 0.2 * weight.norm()


def test_b_settles_on_w_in_size(device):
    layer = layer_with(torch.tensor([[1.0]]), bias=torch.tensor([1.0])).to(device)
    align(layer, steps=4_000_000)
    assert layer.feedback.item() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("backend", [None, "torch"])
def test_convolutions_of_every_kind_align_in_one_batch(backend, simulations, device):
    layers = [
        torchsal.ReciprocalConv1d(6, 80, 3).to(device),
        torchsal.ReciprocalConv2d(32, 8, 3, groups=2).to(device),
        torchsal.ReciprocalConv2d(40, 40, 3, groups=40).to(device),
        torchsal.ReciprocalConv3d(2, 4, 2).to(device, memory_format=torch.channels_last_3d),
    ]
    align(layers, steps=40_000, backend=backend)
    assert max(angles(layers)) < 20
    assert len(simulations) <= 7


@pytest.mark.parametrize(
    "options",
    [
        {"tau_ref": 10, "window": torchsal.ExpWindow()},
        {"tau_ref": 6, "psp": torchsal.AlphaPSP(2)},
        {"tau_ref": 4, "psp": torchsal.ExpPSP(2)},
    ],
    ids=str,
)
def test_other_neurons_need_no_tuning(options, device):
    layer = torchsal.Reciprocal(30, 20).to(device)
    align(layer, **options)
    assert angles(layer)[0] < 12


def test_without_spike_timing_b_learns_nothing_of_w(monkeypatch):
    def deaf(network, *args, **options):
        biases = [torch.zeros_like(bias) for bias in network.biases]
        return simulate(Network(biases, {}, network.tau_ref), *args, **options)

    monkeypatch.setattr(simulated, "simulate", deaf)
    layer = torchsal.Reciprocal(100, 100)
    align(layer)
    assert angles(layer)[0] == pytest.approx(90, abs=2.5)


def test_no_neuron_is_simulated_for_more_than_the_steps(simulations):
    layer = torchsal.Reciprocal(600, 130)
    rule = SAL(steps=50_000).attach(layer)
    rule.step()
    steps = sum(each for _, each in simulations)
    tiling = Tiling([(1, 130, 600)], torch.device("cpu"), is_alone=False)
    for side in torch.arange(130)[:, None], torch.arange(600):
        ids = tiling.cut([side.expand(130, 600)])
        present = [
            ((ids == neuron) & (tiling.present() > 0)).flatten(1).any(1) for neuron in (0, 129)
        ]
        assert all(steps[tiles].sum() <= 50_000 * 1.001 for tiles in present)
    assert rule.steps_spent == {"layer": 50_000}


@pytest.mark.parametrize("is_alone", [False, True])
def test_tiles_hold_each_synapse_once(is_alone):
    every = [(1, 1, 1), (1, 300, 70), (1, 65, 129), (33, 1, 9), (3, 70, 5), (2, 10, 200)]
    for shapes in [[each] for each in every] if is_alone else [every]:
        tiling = Tiling(shapes, torch.device("cpu"), is_alone)
        values = [torch.rand(shape) + 1 for shape in shapes]
        tiles = tiling.cut(values)
        assert tiles.count_nonzero() == sum(value.numel() for value in values)
        assert torch.equal(tiles.sign(), tiling.present())
        torch.testing.assert_close(tiling.join(tiles), [value.flatten() for value in values])


@pytest.mark.parametrize("seed", range(3))
def test_no_seed_of_the_user_repeats_the_rules_own_fixed_draws(seed):
    torch.manual_seed(seed)
    layer = torchsal.Reciprocal(128, 64)  # As many uniform draws as a tile has signs.
    align(layer, steps=40_000)
    assert angles(layer)[0] < 12


def test_a_locked_up_update_is_thrown_away_and_the_gain_backs_off(device):
    layer = layer_with(torch.randn(40, 40)).to(device)
    layer.feedback.copy_(layer.weight.detach())
    rule = SAL(gain=60, steps=1000).attach(layer)
    with pytest.warns(UserWarning, match="'layer' were silent or saturated") as caught:
        [rule.step() for _ in range(2)]
    assert len(caught) == 1
    assert torch.equal(layer.feedback, layer.weight)
    layer.reset_feedback()
    rule.steps = 100_000
    rule.step()
    assert angles(layer)[0] < 20


def test_nothing_is_spent_where_no_gradient_passes(device):
    model = small_model().to(device)
    optimizer, first = sgd(model), model[0].feedback.clone()
    rule = SAL(skip_unused=True).attach(model, optimizer)
    train(model, optimizer, 1)
    assert [steps > 0 for steps in rule.steps_spent.values()] == [False, True, True]
    assert torch.equal(model[0].feedback, first)
    model(torch.randn(2, 6).to(device).requires_grad_())
    rule.step()
    assert angles(model)[0] < 20


def test_more_is_spent_where_the_gap_is_large(device):
    layers = [torchsal.Reciprocal(128, 64).to(device) for _ in range(2)]
    rule = SAL().attach(layers)
    for _ in range(8):
        rule.step()
    settled = angles(layers)
    layers[1].reset_feedback()
    rule.step()
    assert rule.steps_spent["1"] > rule.steps_spent["0"]
    assert angles(layers)[0] <= settled[0] < 15  # a good B is not traded for fresh noise
    assert angles(layers)[1] < 25


def test_align_leaves_an_attached_rule_in_place(device):
    model = small_model().to(device)
    rule = torchsal.FA().attach(model)
    align(model, steps=50_000)
    assert max(angles(model)) < 10
    assert len(rule.layers) == 3


@pytest.mark.parametrize(
    ("tau", "psp", "window"),
    [
        (2, torchsal.RectPSP(), torchsal.TriangularWindow()),
        (5, torchsal.AlphaPSP(2), torchsal.ExpWindow()),
    ],
)
def test_the_predicted_slope_and_noise_match_simulated_pairs(tau, psp, window):
    pairs, steps, gap = 2000, 4000, 0.3
    weight = torch.full((pairs, 1, 1), gap / 2)
    network = Network.chain([weight], [-weight], [torch.zeros(pairs, 1)] * 2, tau, psp)
    g = simulate(network, steps, pairs=[(0, 1)], window=window, seed=0).g[0, 1]
    response = linear_response(tau, psp, window)
    # Both have a standard error under 2%.
    assert g.mean() / gap == pytest.approx(response.slope, rel=0.06)
    assert g.std() * steps**0.5 == pytest.approx(response.noise, rel=0.06)


def test_very_uneven_synapses_do_not_overshoot(device):
    layer = torchsal.Reciprocal(128, 64).to(device)
    rule = SAL(variation=1.0, seed=0).attach(layer)
    for _ in range(5):
        rule.step()
    (entry,) = alignment(layer).values()
    assert entry.angle < 30  # with whole steps, the fastest synapses diverge
    assert entry.norm_ratio == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(("factor", "seed"), [(8, 0), (25, 0), (25, 1), (25, 2)])
def test_a_synapse_that_is_faster_than_any_expected_one_is_damped(factor, seed):
    class WithOneFastSynapse(SAL):
        def variation_of(self, layer, position):
            factors = super().variation_of(layer, position)
            factors[0, 0] = factor  # The updates are sized for factors of up to 3.3.
            return factors

    torch.manual_seed(seed)
    layer = torchsal.Reciprocal(100, 60)
    rule = WithOneFastSynapse(variation=0.3).attach(layer)
    for _ in range(4):
        rule.step()
        assert angles(layer)[0] < 16
