"""What only a real card can show. ``make gpu`` runs these."""

import copy

import pytest
import torch
import torch.distributed as dist
from nn.references import gradients, pair
from rule_cases import angles, cheap, feedbacks, sgd, small_model, train
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

import torchsal

pytestmark = pytest.mark.cuda


@pytest.mark.parametrize("name", ["bp", "kp", "sal"])
def test_a_real_capture_is_refused_and_training_goes_on(name, device):
    model = small_model().to(device)
    rule = cheap(name).attach(model, optimizer := sgd(model))
    train(model, optimizer, 1)
    with torch.cuda.graph(torch.cuda.CUDAGraph()):
        torch.ones(1, device=device)  # An empty graph would warn.
        with pytest.raises(RuntimeError, match="CUDA graph"):
            optimizer.step()
    train(model, optimizer, 1)
    assert rule.optimizer_steps == 2


@pytest.fixture
def nccl(device, tmp_path, monkeypatch):
    monkeypatch.setenv("NCCL_SOCKET_IFNAME", "lo")
    dist.init_process_group("nccl", f"file://{tmp_path}/store", rank=0, world_size=1)
    yield
    dist.destroy_process_group()


@pytest.mark.parametrize("name", ["bp", "kp", "sal"])
def test_under_nccl_a_rule_may_be_attached_before_the_move(name, device, nccl):
    results = []
    for is_wrapped in False, True:
        model = small_model()
        rule = cheap(name, seed=0).attach(model, optimizer := sgd(model))
        model.to(device)
        train(DistributedDataParallel(model) if is_wrapped else model, optimizer, 3)
        rule.load_state_dict(rule.state_dict())
        assert rule.phases == 3
        results.append(feedbacks(model))
    assert_close(*results)


@pytest.mark.parametrize(
    ("make", "shape"),
    [(lambda: nn.Linear(64, 64), (2**16, 64)), (lambda: nn.Conv2d(8, 8, 1), (128, 8, 64, 64))],
    ids=["linear", "convolution"],
)
def test_under_autocast_a_layer_holds_no_more_memory_than_a_stock_one(make, shape, device):
    def held(layer):
        before = torch.cuda.memory_allocated(device)
        with torch.autocast("cuda", torch.bfloat16):
            output = layer(x + 1)
        assert output.requires_grad
        return torch.cuda.memory_allocated(device) - before

    stock, x = make().to(device), torch.randn(shape, device=device, requires_grad=True)
    layers = stock, torchsal.convert(copy.deepcopy(stock))
    for layer in layers:  # cuBLAS allocates its workspace on first use.
        held(layer)
    # An input that is saved in float32 would add half of x's bytes.
    assert held(layers[1]) - held(layers[0]) < x.nbytes / 4


@pytest.mark.parametrize("kind", ["linear", "conv2d"])
def test_inductor_sends_errors_through_b(kind, device):
    layer, reference, x = pair(kind, device)
    torch.compiler.reset()
    assert_close(gradients(layer, x, torch.compile(layer, fullgraph=True)), gradients(reference, x))


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="It needs two cards.")
@pytest.mark.parametrize("backend", ["torch", "triton"])
def test_all_runs_on_a_card_that_is_not_the_current_one(backend, device):
    def results(where):
        torch.manual_seed(0)
        neuron = torchsal.LIF(threshold=0.5, backend=backend)
        layer = torchsal.SpikingLinear(20, 30, neuron=neuron, recurrent=True).to(where)
        found = gradients(layer, torch.rand(9, 4, 20).to(where))
        torchsal.SAL(backend=backend).attach(layer, optimizer := sgd(layer))
        optimizer.step()
        assert max(angles(layer)) < 15
        return [each.cpu() for each in found]

    assert_close(results("cuda:1"), results(device))
