import pickle

import pytest
import torch
from torch.nn import functional

import torchsal
from torchsal_recipes.models.symmnet import SymmNet
from torchsal_recipes.models.winograd import WinogradConv2d


def by_winograd(*args, **kwargs):
    torch.manual_seed(0)
    return WinogradConv2d(*args, **{"bias": False} | kwargs)


@pytest.mark.parametrize("size", [(12, 12), (5, 5), (14, 14), (14, 12), (9, 23)])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 3e-5)])
def test_it_computes_with_w_and_returns_errors_through_b(size, dtype, tolerance):
    layer = by_winograd(3, 7, 5, dtype=dtype)
    x = torch.randn(4, 3, *size, dtype=dtype, requires_grad=True)
    output = layer(x).relu_()
    error = torch.randn_like(output) * (output > 0)
    output.backward(error)
    expected = (
        functional.conv2d(x, layer.weight).relu(),
        functional.conv_transpose2d(error, layer.feedback),
        torch.nn.grad.conv2d_weight(x, layer.weight.shape, error),
    )
    for value, exact in zip((output, x.grad, layer.weight.grad), expected, strict=True):
        assert 0 < (value - exact).norm() / exact.norm() < tolerance  # 0 from the stock kernel
    assert layer.sends_errors


@pytest.mark.parametrize(
    "options",
    [
        {"kernel_size": 3},
        {"stride": 2},
        {"padding": 1},
        {"dilation": 2},
        {"groups": 2},
        {"bias": True},
    ],
)
def test_other_convolutions_stay_the_stock_ones(options):
    layer, x = by_winograd(4, 6, **{"kernel_size": 5} | options), torch.randn(2, 4, 12, 12)
    assert torch.equal(layer(x), torch.nn.Conv2d.forward(layer, x))


def test_torch_func_still_goes_through_b():
    layer, x = by_winograd(2, 3, 5), torch.randn(2, 2, 8, 8)
    expected = functional.conv_transpose2d(torch.ones(2, 3, 4, 4), layer.feedback)
    torch.testing.assert_close(torch.func.grad(lambda x: layer(x).sum())(x), expected)


def test_it_trains_after_a_first_call_in_inference_mode():
    layer, x = by_winograd(2, 3, 5), torch.randn(2, 2, 7, 11)
    with torch.inference_mode():
        expected = layer(x)
    assert torch.equal(layer(x), expected)
    assert (
        torchsal.audit(torch.nn.Sequential(by_winograd(2, 2, 5, padding=2), layer), x).coverage == 1
    )


def test_a_fused_symmnet_of_the_first_release_stays_fused_and_can_be_reverted():
    model = SymmNet()
    model.fused = model.conv2.by_winograd = True
    loaded = pickle.loads(pickle.dumps(model))
    assert type(loaded.conv2) is WinogradConv2d
    assert type(torchsal.revert(loaded).conv2) is torch.nn.Conv2d
