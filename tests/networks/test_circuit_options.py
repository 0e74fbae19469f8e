"""The microcircuit under the library's rules, with learned biases and with a limit."""

import copy
import itertools

import pytest
import slow_circuit
import torch
from torch.nn.utils import prune
from torch.testing import assert_close

import torchsal
from torchsal import Microcircuit, Substrate, alignment
from torchsal.seeds import derive_seed, run_seed

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

INPUTS, TARGETS = torch.tensor([[1.0, -1, 2], [0, 2, -1]]), torch.tensor([[0.0, -2], [-2, 0]])


def circuit(rule="fa", **options):
    torch.manual_seed(0)
    options = {"lr": [0.3, 0.02], "apical": 0.5, "tau_ref": 4, "steps": 200, "window": 30} | options
    return Microcircuit([3, 5, 2], rule=rule, **options)


def test_a_rule_that_keeps_b_gives_the_results_of_fa():
    own, other = circuit("fa"), circuit(torchsal.FA())
    assert torch.equal(own.learn(INPUTS, TARGETS, seed=0), other.learn(INPUTS, TARGETS, seed=0))
    assert_close(own.layers.state_dict(), other.layers.state_dict(), atol=0, rtol=0)


def test_one_call_of_learn_is_one_step_whose_change_b_can_follow():
    built = circuit(rule := torchsal.KP(decay=0))
    top = built.layers[1]
    before = top.weight.detach().clone(), top.feedback.clone()
    built.learn(INPUTS, TARGETS)
    built(INPUTS)
    assert rule.optimizer_steps == 1
    assert (top.weight - before[0]).abs().max() > 1e-3
    assert_close(top.feedback - before[1], top.weight.detach() - before[0])


@pytest.mark.parametrize(
    "rule",
    [torchsal.BP, lambda: torchsal.SAL(steps=100_000), lambda: torchsal.SAL(follow=True)],
    ids=["bp", "sal", "follow"],
)
def test_a_rule_aligns_b(rule):
    built = circuit(rule())
    built.learn(INPUTS, TARGETS)
    assert alignment(built)["layers.1"].angle < 15


def test_a_rule_is_saved_and_copied_with_its_circuit():
    def build():
        return circuit(torchsal.SAL(every=2, steps=100_000), substrate=Substrate(synapse=0.1))

    first, loaded = build(), build()
    first.learn(INPUTS, TARGETS)
    loaded.load_state_dict(copy.deepcopy(first.state_dict()))
    for each in (circuits := [first, loaded, copy.deepcopy(first)]):
        for seed in range(2):
            each.learn(INPUTS, TARGETS, seed=seed)
    for each in circuits:
        assert each.rule.phases == 2
        assert_close(each.layers.state_dict(), first.layers.state_dict(), atol=0, rtol=0)


@pytest.mark.parametrize(
    ("rule", "message"), [(torchsal.DFA, "DFA"), (torchsal.OnlineSAL, "sleep")]
)
def test_rules_that_have_no_meaning_there_are_refused(rule, message):
    with pytest.raises(ValueError, match=message):
        circuit(rule())


def test_both_backends_learn_the_same_biases_from_the_same_noise(monkeypatch):
    seed, steps = derive_seed(run_seed(7), 0), itertools.count()

    def same_noise(like, _generator):
        return torch.from_numpy(slow_circuit.kernel_noise(seed, next(steps), len(like)))

    monkeypatch.setattr("torchsal.engine.circuit.reference.uniform_like", same_noise)
    circuits = [circuit(bias_lr=[0.3, 0.1], backend=each).double() for each in ("numba", "torch")]
    for each in circuits:
        each.learn(INPUTS[0], TARGETS[0], seed=7)
    assert_close(*(each.state_dict() for each in circuits), atol=1e-4, rtol=0)
    assert all((layer.bias + 1).abs().max() > 0.01 for layer in circuits[0].layers)


@pytest.mark.parametrize("substrate", [None, Substrate(offset=1)], ids=str)
def test_biases_alone_reach_a_constant_target(substrate):
    built = circuit(lr=0, bias_lr=[0, 0.1], bound=0, substrate=substrate)
    built.learn(INPUTS[:1].expand(100, 3), TARGETS[:1].expand(100, 2))
    assert_close(built(INPUTS[0]), TARGETS[0], atol=0.01, rtol=0)


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("substrate", [None, Substrate(synapse=0.3)], ids=str)
def test_the_limit_holds_and_warns_once(backend, substrate):
    built = circuit(limit=0.5, backend=backend, substrate=substrate, steps=40)
    with pytest.warns(UserWarning, match="sit at their limit of ±0.5"):
        built.learn(INPUTS, TARGETS)
    built.learn(INPUTS, TARGETS)
    tensors = [getattr(x, name) for x in built.layers for name in ("weight", "feedback", "bias")]
    assert max(each.abs().max() for each in tensors) == 0.5


def test_weights_that_run_away_are_named():
    with pytest.warns(UserWarning, match="have run away"):
        circuit(lr=1e4).learn(INPUTS, TARGETS)


@pytest.mark.parametrize("substrate", [None, Substrate(offset=1, gain=0.2)], ids=str)
def test_a_batch_of_read_outs_does_not_depend_on_the_threads(threads, substrate):
    built, inputs, readouts = circuit(substrate=substrate), torch.randn(9, 3), []
    for count in 1, 2:
        threads(count)
        readouts.append(built(inputs, seed=0))
    assert torch.equal(*readouts)
    assert torch.equal(readouts[0][0], built(inputs[0], seed=0))
    assert len(readouts[0].unique(dim=0)) == 9


def test_under_a_rule_a_frozen_layer_keeps_w_and_b():
    built = circuit(torchsal.KP())
    built.layers[1].requires_grad_(False)
    before = copy.deepcopy(built.layers)
    built.learn(INPUTS, TARGETS)
    assert_close(built.layers[1].state_dict(), before[1].state_dict(), atol=0, rtol=0)
    assert not torch.equal(built.layers[0].weight, before[0].weight)


def test_what_would_silently_learn_nothing_is_refused():
    with pytest.raises(ValueError, match="needs targets"):
        circuit().learn(INPUTS, None)
    with pytest.raises(RuntimeError, match=r'Missing key.*"rule"'):
        circuit(torchsal.KP()).load_state_dict(circuit().state_dict())
    pruned = circuit()
    prune.l1_unstructured(pruned.layers[0], "weight", 0.5)
    with pytest.raises(ValueError, match=r"layers\.0 are pruned"):
        pruned.learn(INPUTS, TARGETS)
