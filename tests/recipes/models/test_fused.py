import copy

import pytest
import torch
from torch import nn
from torch.nn import functional

import torchsal
from torchsal_recipes.models import fused_pooling
from torchsal_recipes.models.symmnet import SymmNet


def distance(value, exact):
    return ((value - exact).norm() / exact.norm()).item()


@pytest.mark.parametrize("momentum", [0.1, None])
@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("with_ties", [False, True])
def test_pooling_equals_the_stock_steps_in_double_precision(with_ties, training, momentum):
    torch.manual_seed(0)
    norm = nn.BatchNorm2d(19, momentum=momentum).train(training)
    for each in (norm.weight, norm.bias, norm.running_mean):
        nn.init.normal_(each)
    assert (norm.weight < 0).any()
    stock = copy.deepcopy(norm).double()
    for _ in range(2):
        x, error = torch.randn(5, 19, 6, 8), torch.randn(5, 19, 3, 4)
        x = (x.round() if with_ties else x).requires_grad_()
        exact = x.detach().double().requires_grad_()
        output = fused_pooling.rectify_normalise_pool(x, norm)
        expected = functional.max_pool2d(stock(exact.relu()), 2)
        output.backward(error)
        expected.backward(error.double())
        assert distance(output, expected) < 1e-6
        assert distance(x.grad, exact.grad) < 1e-6
    for own, theirs in zip(norm.parameters(), stock.parameters(), strict=True):
        assert distance(own.grad, theirs.grad) < 1e-6
    torch.testing.assert_close(norm.state_dict(), stock.float().state_dict())


def test_pooling_does_not_hide_a_diverged_run():
    x = torch.randn(2, 3, 4, 4)
    x[0, 1, 1, 1] = torch.nan
    output = fused_pooling.rectify_normalise_pool(x, nn.BatchNorm2d(3))
    assert output.isnan().all((0, 2, 3)).tolist() == [False, True, False]


def pair(image_shape):
    torch.manual_seed(0)
    stock, fused = SymmNet(image_shape), SymmNet(image_shape, fused=True)
    fused.load_state_dict(stock.state_dict())
    return stock, fused


def steps_of(node):
    earlier = (steps_of(each) for each, _ in node.next_functions if each is not None)
    return {type(node)._forward_cls.__module__ if hasattr(node, "_forward_cls") else ""}.union(
        *earlier
    )


@pytest.mark.parametrize("image_shape", [(1, 28, 28), (3, 32, 32), (2, 17, 22)])
@pytest.mark.parametrize("setting", ["fa", "bp", "chip"])
def test_a_fused_symmnet_has_the_same_gradients(image_shape, setting):
    # In float32, rounding lets a few windows pick another value.
    stock, fused = (model.double() for model in pair(image_shape))
    images, labels = torch.randn(6, *image_shape).double(), torch.arange(6)
    for model in (stock, fused):
        if setting == "bp":
            torchsal.BP().attach(model, model.configure_optimizers())
        if setting == "chip":
            torchsal.Substrate(synapse=0.3, bits=4).apply(model)
        loss = model.loss(model(images), labels)
        loss.backward()
    assert (fused_pooling.__name__ in steps_of(loss.grad_fn)) == (image_shape[1] % 2 == 0)
    for name in ("conv1", "norm1", "conv2", "norm2", "fc1"):
        gradients = (model.get_submodule(name).weight.grad for model in (fused, stock))
        assert distance(*gradients) < 1e-10


def test_an_audit_sees_a_fused_symmnet_route_every_error():
    assert torchsal.audit(SymmNet(fused=True), torch.randn(4, 1, 28, 28)).coverage == 1


def test_a_gradient_penalty_is_refused_and_not_dropped():
    images = torch.randn(4, 1, 28, 28, requires_grad=True)
    loss = SymmNet(fused=True)(images).square().sum()
    with pytest.raises(RuntimeError, match=r"no second derivative.*fused"):
        torch.autograd.grad(loss, images, create_graph=True)


def test_mixed_precision_takes_the_stock_steps():
    images = torch.randn(4, 1, 28, 28)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(*(model(images) for model in pair((1, 28, 28))))
