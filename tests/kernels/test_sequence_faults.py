"""The faults that spiking kernels of other libraries have had, and what a recurrent step costs.

In this folder torch fills new memory with NaN, so each comparison also finds unwritten outputs.
"""

import math
from unittest import mock

import numpy as np
import pytest
import torch
from kernel_launches import compiled
from spiking_cases import assert_same, in_torch, outcome, train_of
from torch import nn
from torch.testing import assert_close

import torchsal
from torchsal import GLM, LIF, AlphaPSP, ExpPSP, PSPFilter, RectPSP, SpikingLinear, Substrate

TRITON = {"backend": "triton"}
interpreted = pytest.mark.skipif(
    "config.option.device == 'cuda'", reason="It needs the interpreter."
)


def lif(**options):
    return LIF(threshold=0.4, learn_tau=True, learn_threshold=True, **options, **TRITON)


#: Each takes and returns steps of seven neurons.
MODULES = {
    "lif": lif,
    "glm": lambda: GLM(2, **TRITON),
    "filtering glm": lambda: GLM(3, psp=RectPSP(), **TRITON),
    "filter": lambda: PSPFilter(ExpPSP(1.0), learn_tau=True, **TRITON),
    "recurrent lif": lambda: SpikingLinear(7, 7, neuron=lif(), recurrent=True),
    "recurrent glm": lambda: SpikingLinear(7, 7, tau_ref=3, recurrent=True, **TRITON),
}
every_module = pytest.mark.parametrize("name", MODULES)


@interpreted
@pytest.mark.parametrize("name", ["lif", "filtering glm", "recurrent lif", "recurrent glm"])
def test_no_32_bit_integer_grows_with_the_sequence(name, launches):
    """Offsets would overflow at 2³¹ elements, and a grid's second dimension ends at 65,535."""
    from triton.runtime.interpreter import InterpreterBuilder

    def watched(builder, *args):
        result = compute(builder, *args)
        largest.append(np.abs(result.data).max() if result.data.dtype == np.int32 else 0)
        return result

    compute, largest = InterpreterBuilder.binary_op, []
    with mock.patch.object(InterpreterBuilder, "binary_op", watched):
        outcome(MODULES[name](), torch.randn(2, 37, 7))
    assert max(largest) < 128  # The second block starts at 256, and the second tile at 128.
    assert {len(launch.grid) for launch in launches} == {1}


@pytest.mark.cuda
def test_a_sequence_may_have_more_than_2_to_the_31_elements(device):
    if torch.cuda.mem_get_info(device)[0] < 48 * 2**30:
        pytest.skip("This needs 48 GiB of free memory.")
    # The potentials leave a GLM no choice, so its spikes do not depend on their place.
    few = (200 * train_of(9, 256) - 100).to(device, torch.bfloat16)
    for module in LIF(threshold=99.0, **TRITON), GLM(2, **TRITON), PSPFilter(**TRITON):
        ends = []
        for copies in 1, 2**20:
            x = few.repeat(1, copies).requires_grad_()
            output = module(x)
            (gradient,) = torch.autograd.grad(output, x, x.detach())
            ends.append([each.detach()[:, -256:].cpu() for each in (output, gradient)])
            del x, output, gradient
        assert_close(*ends)
    torch.cuda.empty_cache()


@every_module
def test_inputs_and_errors_need_not_be_contiguous(name, device):
    def scattered(module, x):
        spread = torch.stack([x, -x], -1)[..., 0]
        return module(spread).sum(0)  # The error comes back with a stride of 0.

    def packed(module, x):
        return (1 * module(x)).sum(0)

    module, x = MODULES[name]().to(device), (2 * torch.randn(3, 2, 7)).to(device)
    assert_same(outcome(module, x, scattered), outcome(module, x, packed))


@pytest.mark.slow
def test_no_length_or_seed_compiles_a_kernel_anew(device, launches):
    modules = [MODULES[name]().to(device) for name in ("lif", "filtering glm", "recurrent glm")]
    for steps, seed in (1, 2**40 + 1), (2, 1), (16, 32):
        with mock.patch("torch.randint", return_value=torch.full((steps,), seed)):
            for module in modules:
                module(torch.ones(steps, 1, 7, device=device, requires_grad=True)).sum().backward()
    names = [binary.launch.name for binary in compiled(launches, architectures=[90])]
    assert sorted(names) == sorted({launch.name for launch in launches})


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("name", ["lif", "glm", "filtering glm", "filter"])
def test_16_bit_floats_are_computed_and_summed_in_float32(name, dtype, device):
    def widened(module, x):
        return module(x.float()).to(dtype)

    module, x = MODULES[name]().to(device), (2 * torch.randn(4, 3, 7)).to(device, dtype)
    (output, (of_x, *of_own)), wide = outcome(module, x), outcome(module, x, widened)
    # Triton's interpreter cuts a bfloat16 off, where a card rounds it.
    assert_close((output, of_x), (wide[0], wide[1][0]), atol=1e-3, rtol=3 * torch.finfo(dtype).eps)
    assert_same(of_own, list(wide[1][1:]))


@pytest.mark.parametrize("name", ["filter", "recurrent lif", "recurrent glm"])
def test_autocast_gives_the_dtypes_of_the_torch_backend(name, device):
    def dtypes(module):
        with torch.autocast(device.type, torch.bfloat16):
            output, gradients = outcome(module, x)
        assert all(each.isfinite().all() and each.any() for each in gradients)
        return [each.dtype for each in (output, *gradients)]

    module, x = MODULES[name]().to(device), (2 * torch.randn(4, 3, 7)).to(device)
    assert dtypes(module) == dtypes(in_torch(module))


def test_learned_parameters_get_their_whole_gradient_and_the_same_bits_again(device):
    """The sums run over two blocks and two chunks, and the input needs no gradient."""
    module = nn.Sequential(MODULES["filter"](), lif(tau_syn=2.0, adaptation=0.1)).to(device)
    x = (0.1 * torch.randn(9, 37, 7)).to(device)
    first, second, expected = (
        torch.autograd.grad(each(x).sum(), list(each.parameters()))
        for each in (module, module, in_torch(module))
    )
    assert_close(first, second, atol=0, rtol=0)
    assert_close(first, expected, atol=1e-3, rtol=2e-4)


@every_module
def test_a_kernels_error_is_not_swallowed(name, device):
    module, x = MODULES[name]().to(device), torch.ones(2, 1, 7, device=device, requires_grad=True)
    output, broken = module(x), RuntimeError("out of resources")
    with mock.patch("triton.runtime.KernelInterface.__getitem__", side_effect=broken):
        with pytest.raises(RuntimeError, match="out of resources"):
            module(x)
        if name != "glm":  # Its backward pass is one product in torch.
            with pytest.raises(RuntimeError, match="out of resources"):
                output.sum().backward()


@every_module
def test_the_cpu_is_refused_without_the_interpreter(name, monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(RuntimeError, match="Move the model to CUDA"):
        MODULES[name]()(torch.ones(2, 1, 7))


@every_module
def test_an_empty_batch_passes(name, device):
    module, x = MODULES[name]().to(device), torch.ones(3, 0, 7, device=device, requires_grad=True)
    output = module(x)
    output.sum().backward()
    assert output.shape == x.grad.shape == x.shape
    assert not any(each.grad.any() for each in module.parameters())


def test_a_lif_keeps_little_more_than_its_input_and_nothing_without_gradients(device, launches):
    x, kept = torch.ones(16, 32, dtype=torch.bfloat16, device=device, requires_grad=True), {}
    with torch.autograd.graph.saved_tensors_hooks(lambda x: kept.setdefault(id(x), x), lambda x: x):
        LIF(**TRITON)(x)
    assert sum(each.nbytes for each in kept.values()) < 1.6 * x.nbytes
    with torch.no_grad():
        LIF(**TRITON)(x)
    assert sum(hasattr(each, "data_ptr") for each in launches[-1].args) == 3  # cells, x, spikes


RECURRENT = {
    "lif": lambda: {"neuron": lif(tau_syn=2.0, adaptation=0.1, noise=0.1, v_rest=0.1)},
    "glm": lambda: {"tau_ref": 3, **TRITON},
    "alpha glm": lambda: {"psp": AlphaPSP(1.0), **TRITON},
}


def counted_passes(layer, steps, card):
    """Return the launches of the forward and of the backward pass, and what else was logged."""
    x = torch.ones(steps, 2, 5, device=card.device, requires_grad=True)
    card.reset()
    output = layer(x)
    forward = card.launches
    output.sum().backward()
    assert output.device == x.grad.device == card.device
    return forward, card.launches - forward, [x for x in card.log if x[0] != "launches"]


def placed_layer(card, **options):
    layer = SpikingLinear(5, 7, recurrent=True, delays=1, **options)
    layer.neurons.stop_watching()
    return Substrate(gain=0.2, synapse=0.2, offset=0.2, bits=6).apply(layer).to(card.device)


@interpreted
@pytest.mark.parametrize("kind", RECURRENT)
def test_a_recurrent_step_takes_two_launches_and_uploads_nothing(kind, card):
    layer = placed_layer(card, **RECURRENT[kind]())
    _, short, long = (counted_passes(layer, steps, card) for steps in (2, 2, 5))
    has_noise = kind == "lif"  # That is drawn step by step, in a third launch.
    assert (long[0] - short[0], long[1] - short[1]) == (3 * (2 + has_noise), 3 * 2)
    assert not long[2]


@pytest.mark.parametrize("psp", [RectPSP(), ExpPSP(2.0)], ids=repr)
def test_a_recurrent_glm_uploads_nothing_on_the_torch_backend_either(psp, card):
    layer = placed_layer(card, psp=psp, backend="torch")
    counted_passes(layer, 2, card)
    assert not counted_passes(layer, 5, card)[2]


@pytest.mark.parametrize("psp", [RectPSP(), AlphaPSP(2.0), ExpPSP(2.0)], ids=repr)
def test_a_psp_that_is_computed_on_the_device_is_the_same(psp, card):
    values = PSPFilter(psp).values_for(9, torch.ones(1, device=card.device))
    assert values.device == card.device
    assert_close(values.cpu(), psp.values(10).float())


@interpreted
def test_a_cuda_graph_may_capture_a_lif_but_not_a_glms_seeds(card):
    modules = {name: make().to(card.device) for name, make in MODULES.items()}
    x, card.is_capturing = torch.ones(2, 1, 7, device=card.device), True
    modules["recurrent lif"](x).sum().backward()  # The stand-in raises at any wait.
    for name in "glm", "recurrent glm":
        with pytest.raises(RuntimeError, match="same noise on every replay"):
            modules[name](x)


@pytest.mark.parametrize("name", ["recurrent lif", "recurrent glm"])
def test_errors_go_back_in_time_through_b_alone(name, device):
    layer = torchsal.convert(MODULES[name]()).to(device)
    x = (2 * torch.randn(5, 2, 7)).to(device).requires_grad_()
    loss = layer(x).sum()
    (expected,) = torch.autograd.grad(loss, x, retain_graph=True)
    layer.recurrent.weight.data.fill_(math.nan)
    assert torch.equal(torch.autograd.grad(loss, x, retain_graph=True)[0], expected)
    layer.recurrent.feedback.data.neg_()
    assert not torch.equal(torch.autograd.grad(loss, x)[0], expected)


@pytest.mark.parametrize("neuron", [LIF, GLM])
@pytest.mark.parametrize("backend", ["triton", "torch"])
def test_an_audit_sees_the_b_of_a_normalised_recurrent_weight(neuron, backend, device):
    layer = SpikingLinear(7, 7, neuron=neuron(backend=backend), recurrent=True)
    nn.utils.parametrizations.weight_norm(layer.recurrent)
    x = torch.randn(3, 2, 7).to(device).requires_grad_()
    with torch.autocast(device.type, torch.bfloat16):
        assert torchsal.audit(torchsal.convert(layer).to(device), x)["recurrent"] == "feedback"


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["triton", "numba"])
@pytest.mark.parametrize("recurrent", [False, True])
def test_the_operators_pass_torchs_checks(backend, recurrent, device):
    ops, device = torch.ops.torchsal, device if backend == "triton" else "cpu"
    x, psp, cells = (torch.rand(shape).to(device) for shape in [(3, 6), (2,), (6, 1)])
    weight, seeds = torch.randn(3, 3).to(device) if recurrent else None, torch.arange(3)
    kind = backend, True, False, True, "atan", 2.0
    _, totals, checkpoints = ops.lif_forward(x, cells, weight, True, *kind)
    calls = {
        ops.lif_forward: (x, cells, weight, True, *kind),
        ops.lif_backward: (x, totals, checkpoints, cells, weight, True, *kind),
        ops.glm_forward: (x, psp, seeds, 2, weight, backend),
        ops.glm_backward: (x, x, psp, weight, backend),
    }
    if recurrent:
        calls[ops.recurrent_gradient] = x, x.round(), 3, backend
    else:
        calls[ops.fire] = x, x[0].int(), seeds, 2, backend
        calls[ops.filtered] = x, psp, True, backend
        calls[ops.psp_gradient] = x, x, psp
    for operator, args in calls.items():
        torch.library.opcheck(operator.default, args)


@pytest.mark.slow
def test_a_model_compiles_whole_and_exports_for_any_length(device):
    torch.compiler.reset()
    model = nn.Sequential(*(make() for make in MODULES.values())).to(device)
    x = (2 * torch.randn(9, 2, 7)).to(device)
    expected, whole = outcome(model, x), torch.compile(model, fullgraph=True, backend="aot_eager")
    assert expected[1][0].any()
    assert_same(outcome(whole, x), expected)
    exported = torch.export.export(
        model, (x[:5],), dynamic_shapes=[[torch.export.Dim.DYNAMIC, None, None]]
    ).module()
    torch.manual_seed(1)
    assert torch.equal(exported(x), expected[0])
