"""The stock linear and convolutional layers, with feedback weights of their own."""

from typing import Any

import torch.fx
import torch.nn.functional as F
from torch import Tensor, nn

from torchsal.nn.layers import functional
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.usage import routed_input


class _StockLayerWithFeedback(ReciprocalLayer):
    def reset_parameters(self) -> None:
        """Draw W and the bias as the stock layer does, and B independently."""
        super().reset_parameters()  # type: ignore[misc]
        self.reset_feedback()


class Reciprocal(_StockLayerWithFeedback, nn.Linear):  # type: ignore[misc]
    """``nn.Linear`` whose error returns through B: y = x·Wᵀ + b, and ∂x = δ·B.

    Takes the arguments of ``nn.Linear``, and maps ``(*, in)`` to ``(*, out)``. ``weight`` (W) and
    the buffer ``feedback`` (B) are both ``(out, in)``.

    >>> layer = Reciprocal(3, 1)
    >>> x = torch.ones(1, 3, requires_grad=True)
    >>> layer(x).backward()
    >>> torch.equal(x.grad, layer.feedback)
    True
    """

    def forward(self, input: Tensor) -> Tensor:
        return _linear(self, input)


class _ReciprocalConv(_StockLayerWithFeedback):
    def forward(self, input: Tensor) -> Tensor:
        return _convolution(self, input)


class ReciprocalConv1d(_ReciprocalConv, nn.Conv1d):
    """``nn.Conv1d`` whose error returns through B, of shape ``(out, in / groups, k)``."""


class ReciprocalConv2d(_ReciprocalConv, nn.Conv2d):
    """``nn.Conv2d`` whose error returns through B, of shape ``(out, in / groups, kh, kw)``."""


class ReciprocalConv3d(_ReciprocalConv, nn.Conv3d):
    """``nn.Conv3d`` whose error returns through B, of shape ``(out, in / groups, kd, kh, kw)``."""


# Wrapped, so that torch.fx keeps the layer whole where it would trace into its branches.
@torch.fx.wrap
def _linear(layer: ReciprocalLayer, input: Tensor) -> Tensor:
    routed = routed_input(layer, input)
    if routed is None:
        return F.linear(input, layer.weight, layer.bias)
    return functional.linear(routed, layer.weight, layer.bias, layer.feedback)


@torch.fx.wrap
def _convolution(layer: Any, input: Tensor) -> Tensor:
    routed = routed_input(layer, input)
    if routed is None:
        return layer._conv_forward(input, layer.weight, layer.bias)
    padding = layer.padding
    if layer.padding_mode != "zeros":
        routed = F.pad(routed, layer._reversed_padding_repeated_twice, mode=layer.padding_mode)
        padding = (0,) * len(layer.stride)
    elif padding == "valid":
        padding = (0,) * len(layer.stride)
    elif padding == "same":
        totals = [d * (k - 1) for d, k in zip(layer.dilation, layer.kernel_size, strict=True)]
        padding = tuple(total // 2 for total in totals)
        if any(total % 2 for total in totals):  # the odd one goes to the far end
            routed = F.pad(routed, [side for total in totals[::-1] for side in (0, total % 2)])
    geometry = (layer.stride, padding, layer.dilation, layer.groups)
    return functional.convolution(routed, layer.weight, layer.bias, layer.feedback, geometry)
