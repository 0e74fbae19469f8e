"""What needs two devices in one test, on the stand-in for Apple's MPS, which has no float64."""

import warnings

import pytest
import torch
from rule_cases import angles, cheap, feedbacks, loss_of, sgd, small_model, train
from stand_in import stand_in
from torch import nn
from torch.testing import assert_close

import torchsal
from torchsal import SAL, SpikingLinear, Substrate
from torchsal.engine.backend import backend_name, layer_backend_name
from torchsal.hardware import simulated, tiling
from torchsal.neuron import values_of
from torchsal.rules import RULES
from torchsal.rules.sal import layers as chips

DEVICE = torch.device("mps", 0)
UNEVEN = {"gain": 0.3, "synapse": 0.3, "sensor": 0.3, "offset": 0.5}


@pytest.fixture
def card():
    with stand_in("mps", has_own_noise=False) as card:
        yield card
    tiling._indices.cache_clear()


@pytest.mark.parametrize("name", RULES)
def test_every_rule_does_there_what_it_does_here(name, card):
    results = []
    for where in "cpu", DEVICE:
        model = small_model().to(where)
        options = {"backend": "torch"} if name.startswith("sal") else {}
        options |= {"steps": 500} if name in ("sal", "sal_paper", "rdd") else {}
        options |= {"variation": 0.1} if name in ("sal", "sal_paper", "kp") else {}
        optimizer, rule = sgd(model), cheap(name, seed=0, **options)
        train(model, rule.attach(model, optimizer) and optimizer, 1)
        rule.load_state_dict(rule.state_dict())
        train(model, optimizer, 1)
        results.append([feedbacks(model).cpu(), model[0].weight.detach().cpu(), angles(model)])
    assert model[2].feedback.device == DEVICE
    assert_close(*results, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("follow", [False, True])
def test_the_default_schedule_never_waits_between_phases(follow, card):
    model = small_model().to(DEVICE)
    optimizer = torch.optim.SGD(model.parameters(), lr=1e-4)
    rule = SAL(follow=follow, tolerance=30, backend="torch").attach(model, optimizer)
    train(model, optimizer, 1)
    for step in range(60):
        optimizer.zero_grad()
        loss_of(model, step).backward()
        card.reset()
        optimizer.step()
        assert card.waits == 0
    assert rule.phases == 1
    assert max(angles(model)[1:]) < 30


@pytest.mark.parametrize("fields", [{}, UNEVEN | {"delay": 1}], ids=["ideal", "uneven"])
@pytest.mark.parametrize("name", ["sal", "sal_paper"])
def test_on_mps_a_spiking_rule_takes_the_cpus_kernels_and_says_so(name, fields, card):
    results = []
    for where, backend in ("cpu", None), (DEVICE, "numba"), (DEVICE, None):
        torch.manual_seed(0)
        layer = Substrate(**fields).apply(torchsal.Reciprocal(6, 8)).to(where)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            cheap(name, seed=0, backend=backend, steps=20_000).attach(layer).step()
        has_said = any("CPU kernels" in str(each.message) for each in caught)
        assert has_said == (where == DEVICE and backend is None)
        results.append(layer.feedback.cpu())
    assert layer.feedback.device == DEVICE
    assert_close(results[1:], results[:1] * 2, atol=1e-4, rtol=1e-4)


def test_layers_and_other_gpus_keep_the_torch_backend():
    assert backend_name(None, torch.device("cuda")) == layer_backend_name(None, DEVICE) == "torch"


class OwnPSP(torchsal.RectPSP):
    def values(self, tau_ref):
        return torch.ones(3, device=DEVICE)


def test_what_is_computed_in_float64_is_moved_first(card):
    def results(where):
        torch.manual_seed(0)
        circuit = torchsal.Microcircuit([2, 3, 1], steps=60, window=20).to(where)
        network, x = torchsal.SamplingNetwork(3).to(where), torch.ones(1, 2, device=where)
        torchsal.WakeSleep(
            network, target=torch.ones(8, device=where) / 8, steps=100, seed=0
        ).step()
        return circuit.learn(x, x[:, :1], seed=0).cpu(), network.boltzmann().cpu()

    assert_close(results(DEVICE), results("cpu"))
    assert values_of(OwnPSP(), 4).tolist() == [1, 1, 1]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "fields",
    [
        UNEVEN | {"update": 0.3, "bits": 6, "drift": 0.1},
        {"tau_ref": 0.1, "psp": 0.1, "delay": 1},
        {"neuron": "lif"},
    ],
    ids=str,
)
@pytest.mark.parametrize("name", [pytest.param("sal", marks=pytest.mark.slow), "sal_paper", "kp"])
def test_a_substrate_goes_along(name, fields, card):
    model = nn.Sequential(SpikingLinear(6, 8, tau_ref=3), torchsal.Readout(8, 3, tau_ref=3))
    Substrate(**fields).apply(model).to(DEVICE)
    optimizer, before = sgd(model), feedbacks(model)
    options = {"sal": {"steps": 100_000}, "sal_paper": {"steps": 20, "updates": 1}, "kp": {}}[name]
    options |= {} if name == "kp" else {"backend": "torch"}
    cheap(name, **options).attach(model, optimizer)
    model(torch.ones(9, 2, 6, device=DEVICE)).sum().backward()
    optimizer.step()
    assert not torch.equal(feedbacks(model), before)
    assert all(0 < angle < 180 for angle in angles(model))


@pytest.mark.parametrize("shapes", [[(30, 20)], [(400, 300), (300, 10), (10, 200)]], ids=str)
def test_a_default_phase_keeps_to_its_operations_reads_and_memory(shapes, card, monkeypatch):
    def guard(size, *_):
        assumed.append(size)

    def counted(*args, **kwargs):
        updates.append(1)
        return simulate(*args, **kwargs)

    assumed, updates, simulate = [], [], simulated.simulate
    layers = [torchsal.Reciprocal(*shape).to(DEVICE) for shape in shapes]
    rule = SAL(tolerance=40, backend="torch").attach(layers)
    rule.step()
    monkeypatch.setattr(chips, "require_memory", guard)
    monkeypatch.setattr(simulated, "simulate", counted)
    rule.tolerance, before = 19, card.bytes  # That asks for about two usual updates.
    card.reset()
    rule.step()
    assert len(updates) == 1
    assert card.launches <= 750
    assert card.reads <= 2
    assert assumed[0] / 4 < card.peak - before <= assumed[0]
    assert max(angles(layers)) < 25
