"""A 5 × 5 convolution with a sixth of the multiplications, by Winograd's F(4 × 4, 5 × 5).

Each 8 × 8 tile of the input and the kernel are evaluated as polynomials at 8 × 8 points, multiplied
there, and interpolated to 4 × 4 outputs (Lavin and Gray, 2016). The result is the convolution's,
but for rounding: in float32 it is off by about 2e-6 of its size, the stock one by 5e-7.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.autograd import Function
from torch.compiler import is_compiling

from torchsal.nn import ReciprocalConv2d
from torchsal.nn.layers.stock import acting_weights, weight_and_bias
from torchsal.nn.products import second_order
from torchsal.nn.products.functional import Gradients, is_transforming, unversioned
from torchsal.nn.products.untraced import plain
from torchsal.nn.products.usage import announce, routed_input

_KERNEL, _OUTPUTS = 5, 4
#: With infinity as the eighth. Points near 1 in size keep the rounding small.
_POINTS = (0.0, 1.0, -1.0, 2.0, -2.0, 0.5, -0.5)
_TILE = len(_POINTS) + 1


class WinogradConv2d(ReciprocalConv2d):
    """A ``ReciprocalConv2d``, with its arguments, that is faster for 5 × 5 kernels on a CPU.

    Any other call takes the usual steps. The fast ones have no second derivative, and say so.
    """

    _derived_from = nn.Conv2d  # what ``revert`` makes of it

    def forward(self, input: Tensor) -> Tensor:
        """Convolve with W, so that the input's error returns through B.

        Args:
            input: Images of shape ``(batch, in, height, width)``.

        Returns:
            Feature maps of shape ``(batch, out, height', width')``.
        """
        if not _covers(self, input):
            return super().forward(input)
        input, layer = plain(input), self.acting_layer()
        is_routed = routed_input(layer, input) is not None
        weight, feedback = acting_weights(self, weight_and_bias(self)[0], is_routed)
        if feedback is None:
            return _Convolution.apply(input, weight, weight)
        return announce(layer, _Convolution.apply(input, weight, feedback))


def _covers(layer: nn.Conv2d, input: Tensor) -> bool:
    """Tell whether this is a plain 5 × 5 convolution of a batch, made eagerly on a CPU."""
    geometry = layer.kernel_size, layer.stride, layer.padding, layer.dilation, layer.groups
    return (
        not is_compiling()
        and geometry == ((_KERNEL, _KERNEL), (1, 1), (0, 0), (1, 1), 1)
        and layer.bias is None
        and input.ndim == 4
        and input.numel() > 0
        and input.shape[1] == layer.in_channels
        and min(input.shape[2:]) >= _KERNEL
        and input.is_cpu
        and input.dtype in (torch.float32, torch.float64)
        and not torch.is_autocast_enabled("cpu")
        and not is_transforming()
    )


class _Maps(NamedTuple):
    """For the height and for the width, the matrices that lead to the points and from them."""

    input: tuple[Tensor, Tensor]
    kernel: tuple[Tensor, Tensor]
    output: tuple[Tensor, Tensor]


def _evaluation(coefficients: int) -> Tensor:
    powers = torch.arange(coefficients, dtype=torch.float64, device="cpu")
    finite = powers.new_tensor(_POINTS)[:, None] ** powers
    return torch.cat([finite, (powers == coefficients - 1).double()[None]])


def _tiled(matrix: Tensor, tiles: int, side: int) -> Tensor:
    """Row (point, tile) applies ``matrix`` to that tile. Beyond ``side`` there are zeros."""
    rows = matrix.new_zeros(_TILE, tiles, _OUTPUTS * tiles + _TILE)
    for tile in range(tiles):
        rows[:, tile].narrow(1, _OUTPUTS * tile, matrix.shape[1]).copy_(matrix)
    return rows[..., :side].flatten(0, 1)


@lru_cache
@torch.inference_mode(False)
def _maps(height: int, width: int, dtype: torch.dtype) -> _Maps:
    def axis(side: int) -> tuple[Tensor, Tensor]:
        outputs = side - _KERNEL + 1
        tiles = math.ceil(outputs / _OUTPUTS)
        of_input = _tiled(_evaluation(_TILE).inverse().T, tiles, side)
        return of_input.to(dtype), _tiled(_evaluation(_OUTPUTS), tiles, outputs).to(dtype)

    of_input, of_output = zip(axis(height), axis(width), strict=True)
    of_kernel = _evaluation(_KERNEL).to(dtype)
    # Each row of tiles gets its own copy of the kernel, which saves reordering the input.
    repeated = of_kernel.repeat_interleave(len(of_input[0]) // _TILE, 0)
    return _Maps(of_input, (repeated, of_kernel), of_output)


def _to_points(planes: Tensor, maps: tuple[Tensor, Tensor]) -> Tensor:
    """(n, channels, height, width) → (8 × tiles down × 8, tiles across × n, channels)."""
    down, across = maps
    _, channels, height, width = planes.shape
    rows = down.mm(planes.permute(2, 3, 0, 1).reshape(height, -1)).view(len(down), width, -1)
    return across.expand(len(down), -1, -1).bmm(rows).view(len(down) * _TILE, -1, channels)


def _from_points(values: Tensor, maps: tuple[Tensor, Tensor]) -> Tensor:
    """The adjoint of ``_to_points``."""
    down, across = maps
    rows = across.T.expand(len(down), -1, -1).bmm(values.view(len(down), len(across), -1))
    planes = down.T.mm(rows.flatten(1)).view(down.shape[1], across.shape[1], -1, values.shape[2])
    return planes.permute(2, 3, 0, 1).clone(memory_format=torch.channels_last)


class _Convolution(Function):
    @staticmethod
    def forward(ctx: Any, input: Tensor, weight: Tensor, feedback: Tensor) -> Tensor:
        maps = _maps(*input.shape[2:], input.dtype)
        signal = _to_points(input, maps.input)
        ctx.save_for_backward(signal)
        ctx.feedback, ctx.maps = unversioned(feedback), maps
        return _from_points(signal.bmm(_to_points(weight, maps.kernel).mT), maps.output)

    @staticmethod
    def backward(ctx: Any, error: Tensor) -> Gradients:
        second_order.refuse("Build SymmNet with fused=False.")
        maps, to_input, to_weight = ctx.maps, None, None
        error = _to_points(error, maps.output)
        if ctx.needs_input_grad[0]:
            to_input = _from_points(error.bmm(_to_points(ctx.feedback, maps.kernel)), maps.input)
        if ctx.needs_input_grad[1]:
            to_weight = _from_points(error.mT.bmm(ctx.saved_tensors[0]), maps.kernel)
        return to_input, to_weight, None
