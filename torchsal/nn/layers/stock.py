"""The stock linear and convolutional layers, with feedback weights of their own."""

from typing import Any

import torch.fx
import torch.nn.functional as F
from torch import Tensor, nn

from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.products import functional, winograd
from torchsal.nn.products.untraced import plain
from torchsal.nn.products.usage import announce, routed_input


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
    #: Whether to use Winograd's algorithm where it applies. It is faster on a CPU.
    by_winograd = False

    def forward(self, input: Tensor) -> Tensor:
        return _convolution(self, input)


class ReciprocalConv1d(_ReciprocalConv, nn.Conv1d):
    """``nn.Conv1d`` whose error returns through B, of shape ``(out, in / groups, k)``."""


class ReciprocalConv2d(_ReciprocalConv, nn.Conv2d):
    """``nn.Conv2d`` whose error returns through B, of shape ``(out, in / groups, kh, kw)``."""


class ReciprocalConv3d(_ReciprocalConv, nn.Conv3d):
    """``nn.Conv3d`` whose error returns through B, of shape ``(out, in / groups, kd, kh, kw)``."""


def weight_and_bias(layer: ReciprocalLayer) -> tuple[Tensor, Tensor | None]:
    """As plain tensors, since the layer routes by itself."""
    own: Any = layer._parameters
    weight, bias = (own[key] if key in own else getattr(layer, key) for key in ("weight", "bias"))
    return plain(weight), plain(bias)


def linear_through(
    layer: ReciprocalLayer,
    input: Tensor,
    weight: Tensor,
    bias: Any,
    rows: slice | None = None,
    share: Tensor | None = None,
) -> Tensor:
    """The product with W, with some of its ``rows``, or with a ``share`` of each weight."""
    input, acting = plain(input), layer.acting_layer()
    routed = routed_input(acting, input)
    weight, feedback = _acting_weights(layer, weight, routed is not None, share)
    if rows is not None:
        weight = weight[rows]
        bias, feedback = (each if each is None else each[rows] for each in (bias, feedback))
    if routed is None or feedback is None:
        return F.linear(input, weight, bias)
    return announce(acting, functional.linear(routed, weight, bias, feedback))


def shared_product(layer: ReciprocalLayer, input: Tensor, share: Tensor) -> Tensor:
    """The layer's product without its bias, and with each W and B scaled by its ``share``."""
    if isinstance(layer, _ReciprocalConv):
        return _convolution(layer, input, share)
    return linear_through(layer, input, weight_and_bias(layer)[0], None, share=share)


def _acting_weights(
    layer: ReciprocalLayer, weight: Tensor, is_routed: bool, share: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    feedback = layer.feedback_in_use(weight) if is_routed else None
    weight = layer.effective_weight(weight)
    if share is None:
        return weight, feedback
    return weight * share, None if feedback is None else feedback * share.detach()


# Wrapped, so that torch.fx keeps the layer whole where it would trace into its branches.
@torch.fx.wrap
def _linear(layer: ReciprocalLayer, input: Tensor) -> Tensor:
    own: Any = layer._parameters
    if layer.leader or layer.placement or "weight" not in own or "bias" not in own:
        return linear_through(layer, input, *weight_and_bias(layer))
    # The same for an ordinary layer, with fewer calls: in a small one they are what a step costs.
    input, weight, feedback = plain(input), plain(own["weight"]), layer._buffers["feedback"]
    routed = routed_input(layer, input)
    if routed is None:
        return F.linear(input, weight, own["bias"])
    if type(feedback) is not Tensor or feedback.is_meta:
        feedback = layer.feedback_in_use()
    return announce(layer, functional.linear(routed, weight, own["bias"], feedback))


@torch.fx.wrap
def _convolution(layer: Any, input: Tensor, share: Tensor | None = None) -> Tensor:
    input, (weight, bias), acting = plain(input), weight_and_bias(layer), layer.acting_layer()
    routed = routed_input(acting, input)
    weight, feedback = _acting_weights(layer, weight, routed is not None, share)
    bias = bias if share is None else None
    if layer.by_winograd and winograd.covers(layer, input):
        if feedback is None:
            return winograd.convolution(input, weight, weight)
        return announce(acting, winograd.convolution(input, weight, feedback))
    if routed is None or feedback is None:
        return layer._conv_forward(input, weight, bias)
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
    geometry = (layer.stride, padding, layer.dilation, layer.groups, None)
    return announce(acting, functional.convolution(routed, weight, bias, feedback, geometry))
