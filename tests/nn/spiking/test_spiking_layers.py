import copy
import math
import pickle

import pytest
import torch
from rule_cases import angles, cheap
from torch import nn

import torchsal
from torchsal import AlphaPSP, ExpPSP, Readout, RectPSP, SpikeEncoder, SpikingConv2d, SpikingLinear
from torchsal.engine import Network, simulate
from torchsal.rules import RULES

LAYERS = {
    "linear": (lambda **options: SpikingLinear(5, 7, tau_ref=3, **options), (5,)),
    "conv": (lambda **options: SpikingConv2d(2, 3, 3, padding=1, tau_ref=3, **options), (2, 4, 4)),
}
both_layers = pytest.mark.parametrize(("make", "shape"), LAYERS.values(), ids=LAYERS)


def train_of(device, *shape):
    return (torch.rand(shape).to(device) < 0.2).float()


def classifier():
    return nn.Sequential(
        SpikeEncoder(12, tau_ref=3),
        SpikingConv2d(1, 2, 3, tau_ref=3),
        SpikingConv2d(2, 3, 2, tau_ref=3),
        nn.Flatten(2),
        SpikingLinear(12, 8, tau_ref=3),
        Readout(8, 4, tau_ref=3),
    )


@pytest.mark.parametrize("psp", [RectPSP(), AlphaPSP(2.0)], ids=repr)
def test_a_layer_fires_as_the_engine_does_on_the_same_input(psp, device):
    layer = SpikingLinear(6, 4, tau_ref=5, psp=psp).to(device).requires_grad_(False)
    layer.weight.normal_()
    biases = [torch.randn(1, 6), layer.bias[None].cpu()]
    network = Network(biases, {(1, 0): layer.weight[None].cpu()}, tau_ref=5, psp=psp)
    spikes = (
        simulate(network, 2000, replicas=200, record=True, seed=0).spikes[:, 0].float().to(device)
    )
    inputs, engine = spikes.split([6, 4], dim=-1)
    ours = layer(inputs)
    for lag in 0, 1, 4, 5:
        # A rate of joint spikes is at most 0.03: the difference has a standard error under 4e-4.
        before = inputs[50 - lag : len(inputs) - lag].flatten(0, 1)
        first, second = (
            each[50:].flatten(0, 1).T @ before / len(before) for each in (ours, engine)
        )
        torch.testing.assert_close(first, second, atol=1.3e-3, rtol=0)


@both_layers
@pytest.mark.parametrize(
    "options", [{}, {"psp": ExpPSP(2.0), "learn_tau": True}, {"backend": "torch"}]
)
def test_stepping_equals_the_whole_call_with_its_gradients(make, shape, options, device):
    layer, inputs = (
        make(**options).to(device).double(),
        train_of(device, 25, 3, *shape).double().requires_grad_(),
    )
    torch.manual_seed(1)
    whole = layer(inputs)
    torch.manual_seed(1)
    state, steps = None, []
    for now in inputs:
        spikes, state = layer.step(now, state)
        steps.append(spikes)
    assert whole.any()
    assert torch.equal(torch.stack(steps), whole)
    error, sources = torch.randn_like(whole), [inputs, *layer.parameters()]
    torch.testing.assert_close(
        torch.autograd.grad(torch.stack(steps), sources, error),
        torch.autograd.grad(whole, sources, error),
    )


def test_errors_go_through_b(device):
    layer, inputs = (
        SpikingLinear(5, 7, tau_ref=3).to(device),
        train_of(device, 20, 2, 5).requires_grad_(),
    )
    spikes, error = layer(inputs), torch.randn(20, 2, 7).to(device)
    spikes.backward(error)
    p = torch.sigmoid(layer.potentials(inputs).detach() - math.log(3))
    ready = torch.stack([spikes[max(t - 2, 0) : t].sum(0) == 0 for t in range(20)])
    returned = (error * ready * p * (1 - p)) @ layer.feedback
    expected = torch.stack([returned[t + 1 : t + 3].sum(0) for t in range(20)])
    torch.testing.assert_close(inputs.grad, expected, atol=1e-5, rtol=1e-4)


def test_maximising_log_prob_recovers_the_weights(device):
    teacher, student = (
        SpikingLinear(4, 3, tau_ref=4).to(device),
        SpikingLinear(4, 3, tau_ref=4).to(device),
    )
    nn.init.uniform_(teacher.weight, -1.5, 1.5)
    inputs = SpikeEncoder(500, tau_ref=4)(torch.zeros(200, 4, device=device))
    observed = teacher(inputs).detach()
    optimizer = torch.optim.LBFGS(student.parameters(), max_iter=30, line_search_fn="strong_wolfe")

    def loss():
        optimizer.zero_grad()
        value = -student.log_prob(observed, inputs).mean()
        value.backward()
        return value

    optimizer.step(loss)
    # With about 10,000 spikes of each neuron, a weight's standard error is 0.025.
    torch.testing.assert_close(student.weight, teacher.weight, atol=0.1, rtol=0)
    torch.testing.assert_close(student.bias, teacher.bias, atol=0.1, rtol=0)


@both_layers
def test_calls_leave_nothing_behind(make, shape, device):
    layer, outputs = make().to(device), []
    for steps, batch in (9, 8), (30, 3), (1, 1), (9, 8):
        torch.manual_seed(steps)
        outputs.append(layer(train_of(device, steps, batch, *shape)))
        outputs[-1].sum().backward()
        assert outputs[-1].shape[:2] == (steps, batch)
    assert torch.equal(outputs[0], outputs[-1])
    assert set(layer.state_dict()) == {"synapses.weight", "synapses.bias", "synapses.feedback"}
    for twin in copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)):
        torch.manual_seed(9)
        assert torch.equal(twin(train_of(device, 9, 8, *shape)), outputs[0])


@both_layers
def test_a_state_of_another_batch_is_refused_with_both_shapes(make, shape):
    layer = make()
    _, state = layer.step(train_of("cpu", 8, *shape))
    with pytest.raises(ValueError, match=r"shape \(1, 3, .*got \(1, 8, "):
        layer.step(train_of("cpu", 3, *shape), state)
    with pytest.raises(TypeError, match="state"):
        layer.step(train_of("cpu", 8, *shape), state.rest)


def test_a_sequence_without_time_is_refused():
    with pytest.raises(ValueError, match=r"time, batch, channels.*\(3, 2, 4, 4\)"):
        SpikingConv2d(2, 3, 3)(train_of("cpu", 3, 2, 4, 4))
    with pytest.raises(ValueError, match="skip=5"):
        Readout(4, 2, skip=5)(train_of("cpu", 5, 1, 4))


def test_a_deep_stack_is_neither_silent_nor_saturated(device):
    spikes = SpikeEncoder(200)(torch.randn(8, 64).to(device))
    for _ in range(12):
        spikes = SpikingLinear(64, 64).to(device)(spikes)
        on = 10 * spikes.mean((0, 1))
        assert 0.1 < on.min() < on.max() < 0.9


def test_the_encoder_and_the_read_out_carry_values(device):
    values, readout = (
        torch.tensor([[-1.0, 0.0, 1.5]], device=device).expand(50, 3),
        Readout(3, 2, skip=10).to(device),
    )
    means = readout(SpikeEncoder(4000, gain=2, bias=-0.5)(values)).mean(0)
    expected = readout.synapses(0.9 * torch.sigmoid(2 * values[0] - 0.5))
    torch.testing.assert_close(means, expected, atol=0.005, rtol=0)


@pytest.mark.filterwarnings("ignore:.*does not align convolutions")
@pytest.mark.parametrize("name", RULES)
def test_every_rule_attaches_and_changes_what_is_learned(name, device):
    def first_gradient(rule):
        torch.manual_seed(0)
        model, images = classifier().to(device), torch.randn(3, 1, 5, 5).to(device)
        optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
        cheap(rule, seed=0).attach(model, optimizer)
        for step in range(2):
            torch.manual_seed(step)
            optimizer.zero_grad()
            model(images).square().sum().backward()
            optimizer.step()
        return model[1].weight.grad

    gradient = first_gradient(name)
    assert 0 < gradient.norm() < math.inf
    assert torch.equal(gradient, first_gradient("fa")) == (name == "fa")


def test_sal_aligns_and_an_audit_finds_no_transport(device):
    model = torchsal.convert(classifier()).to(device)
    torchsal.align(model, steps=100_000)
    assert max(angles(model)) < 15
    assert list(torchsal.audit(model, torch.randn(3, 1, 5, 5).to(device)).values()) == [
        "idle",
        *["feedback"] * 3,
    ]


@pytest.mark.parametrize("backend", [None, "torch"])
def test_compile_and_func_give_the_eager_gradient(backend, device):
    layer, inputs = (
        SpikingLinear(5, 7, tau_ref=3, backend=backend).to(device),
        train_of(device, 10, 2, 5),
    )

    def through_backward(module):
        spikes = inputs.clone().requires_grad_()
        return torch.autograd.grad(module(spikes).sum(), spikes)[0]

    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    gradients = []
    for compute in (
        lambda: through_backward(layer),
        lambda: through_backward(compiled),
        lambda: torch.func.grad(lambda spikes: layer(spikes).sum())(inputs),
    ):
        torch.manual_seed(0)
        gradients.append(compute())
    torch.testing.assert_close(gradients[1:], [gradients[0]] * 2)
