import copy
import io

import numpy as np
import pytest
import torch

from torchsal import SamplingNetwork, WakeSleep, kl_divergence
from torchsal.engine.sampling import cpu

PARITY = torch.tensor([[0, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0]])


def learner_of(rule, noise=0.8, device="cpu", **options):
    torch.manual_seed(0)
    target = SamplingNetwork(4, spread=0.7).boltzmann()
    network = SamplingNetwork(4, synaptic_noise=noise).to(device)
    return WakeSleep(network, target=target, rule=rule, seed=0, **options)


def divergence(learner):
    sampled = learner.network.distribution(10_000_000, learner.network.visible)
    return kl_divergence(sampled, torch.from_numpy(learner.teaching.p))


def test_sal_removes_synaptic_noise_that_wake_sleep_alone_keeps():
    alone, sal = (learner_of(rule, lr=0.05, sal_lr=0.05) for rule in ("none", "sal"))
    first = alone.network.asymmetry()
    alone.step(2000)
    sal.step(2000)
    assert alone.network.asymmetry() == pytest.approx(first, rel=1e-4)
    assert sal.network.asymmetry() < 1e-3 < 0.3 < first
    assert divergence(sal) < min(1e-3, divergence(alone))


def test_kp_shrinks_the_asymmetry_by_its_decay(device):
    learner = learner_of("kp", kp_decay=0.01, steps=500, limit=10, device=device)
    first = learner.network.asymmetry()
    learner.step(100)
    assert learner.network.asymmetry() == pytest.approx(first * 0.99**200, rel=1e-4)


def test_only_sal_holds_the_weights_together_under_plasticity_noise():
    asymmetry = {}
    for rule in "none", "kp", "sal":
        learner = learner_of(rule, 0.0, plasticity_noise=0.05, lr=0.1, sal_lr=0.2, steps=10_000)
        learner.step(1000)
        asymmetry[rule] = learner.network.asymmetry()
    assert 20 * asymmetry["sal"] < min(asymmetry["none"], asymmetry["kp"])


def test_plasticity_noise_is_cut_and_differs_between_directions_and_terms():
    learner = WakeSleep(SamplingNetwork(100), data=torch.zeros(1, 100), plasticity_noise=0.1)
    sleep, sal = noise = (learner.plasticity_factors() - 1) / 0.1
    assert 1.49 < np.abs(noise).max() <= 1.5
    assert noise.std() == pytest.approx(0.7426, abs=0.015)  # of a normal cut at ±1.5
    assert np.abs(np.corrcoef([sleep.ravel(), sleep.T.ravel(), sal.ravel()])[0, 1:]).max() < 0.05


@pytest.mark.parametrize("source", ["data", "target"])
def test_hidden_neurons_learn_what_pairs_alone_cannot(source):
    """In even parity, every pair of bits is independent."""
    target = torch.zeros(8).index_fill(0, PARITY @ torch.tensor([1, 2, 4]), 0.25)
    given, share = {source: {"data": PARITY, "target": target}[source]}, {}
    for hidden in 0, 5:
        network = SamplingNetwork(3 + hidden, 10, hidden=hidden, spread=1.0)
        options = {"lr": 0.3, "sal_lr": 0.1, "steps": 10_000, "wake_steps": 500, "limit": 5}
        WakeSleep(network, **given, **options, batch_size=8).step(1000)
        share[hidden] = network.distribution(1_000_000, range(3))[target > 0].sum()
    assert share[0] < 0.52 < 0.65 < share[5]


def test_masked_synapses_stay_absent_and_the_rest_within_the_limit(device):
    mask = torch.tensor([[0, 1, 0], [1, 0, 1], [0, 1, 0]], device=device).bool()
    network = SamplingNetwork(3, mask=mask).to(device)
    WakeSleep(network, data=torch.ones(1, 3, device=device), lr=1, limit=0.5, steps=2000).step(20)
    assert torch.equal(network.weight, 0.5 * mask)
    assert network.bias.tolist() == [0.5] * 3


def test_a_saved_learner_goes_on_to_the_bit(device):
    learner, file = learner_of("sal", plasticity_noise=0.1, steps=2000, device=device), io.BytesIO()
    learner.step(3)
    torch.save(learner.state_dict(), file)
    learner.step(3)
    resumed = learner_of("sal", noise=0.1, plasticity_noise=0.1, steps=2000, device=device)
    resumed.seed = 5
    resumed.load_state_dict(state := torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    resumed.step(3)
    torch.testing.assert_close(resumed.state_dict(), learner.state_dict(), atol=0, rtol=0)
    state["_extra_state"]["format"] += 1
    with pytest.raises(ValueError, match="Upgrade"):
        resumed.load_state_dict(state)


def test_an_interrupted_call_changes_nothing(monkeypatch):
    learner, run, calls = learner_of("sal", steps=500), cpu.sample, iter(range(3, -1, -1))
    before = copy.deepcopy(learner.state_dict())

    def interrupted(*arguments, **options):
        if not next(calls):
            raise KeyboardInterrupt
        return run(*arguments, **options)

    monkeypatch.setattr(cpu, "sample", interrupted)
    with pytest.raises(KeyboardInterrupt):
        learner.step(10)
    torch.testing.assert_close(learner.state_dict(), before, atol=0, rtol=0)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({}, "either"),
        ({"target": torch.ones(4) / 4}, "8 states"),
        ({"target": torch.ones(8)}, "sum to 1"),
        ({"data": torch.ones(2, 4)}, r"\(patterns, 3\)"),
        ({"data": torch.rand(2, 3)}, "zeros and ones"),
        ({"data": PARITY, "rule": "hebb"}, "hebb"),
        ({"data": PARITY, "lr": -1}, "lr"),
    ],
)
def test_bad_input_is_named(options, named):
    with pytest.raises(ValueError, match=named):
        WakeSleep(SamplingNetwork(3), **options)
