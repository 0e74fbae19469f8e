"""A 5 × 5 convolution with a sixth of the multiplications or fewer, by Winograd's algorithm.

Each 8 × 8 tile of the input and the kernel are evaluated as polynomials at 8 × 8 points, multiplied
there, and interpolated to 4 × 4 outputs (Lavin and Gray, 2016). Where tiles of 5 outputs cover a
side with fewer points, those are used. The result is the convolution's, but for rounding: in
float32 it is off by about 3e-6 of its size, or 1e-5 with the larger tiles, and torch's own by 5e-7.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.autograd import Function
from torch.compiler import is_compiling

from torchsal.nn import ReciprocalConv2d
from torchsal.nn.layers.linear import acting_weights, weight_and_bias
from torchsal.nn.routing.functional import (
    Gradients,
    is_transforming,
    refuse_second_derivative,
    unversioned,
)
from torchsal.nn.routing.untraced import plain
from torchsal.nn.routing.usage import announce, routed_input

_KERNEL = 5
#: The points by the outputs of a tile. Infinity is one more. Those near 1 in size round least.
_POINTS = {
    4: (0.0, 1.0, -1.0, 2.0, -2.0, 0.5, -0.5),
    5: (0.0, 0.4, -0.4, 0.8, -0.8, 1.5, -1.5, 3.0),
}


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
    """For the height and for the width, the matrices that lead to the points and from them.

    Each has the shape ``(points, tiles, side)``.
    """

    input: tuple[Tensor, Tensor]
    kernel: tuple[Tensor, Tensor]
    output: tuple[Tensor, Tensor]


def _evaluation(points: tuple[float, ...], coefficients: int) -> Tensor:
    """Return the matrix that evaluates a polynomial at these points, and last at infinity."""
    powers = torch.arange(coefficients, dtype=torch.float64, device="cpu")
    finite = powers.new_tensor(points)[:, None] ** powers
    return torch.cat([finite, (powers == coefficients - 1).double()[None]])


def _tiled(matrix: Tensor, tiles: int, stride: int, side: int) -> Tensor:
    """Row (point, tile) applies ``matrix`` to that tile. Beyond ``side`` there are zeros."""
    rows = matrix.new_zeros(len(matrix), tiles, stride * tiles + len(matrix))
    for tile in range(tiles):
        rows[:, tile].narrow(1, stride * tile, matrix.shape[1]).copy_(matrix)
    return rows[..., :side]


def _maps_along(side: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the matrices of one axis for the input, the kernel and the output."""
    outputs = side - _KERNEL + 1
    stride = min(_POINTS, key=lambda each: math.ceil(outputs / each) * (each + _KERNEL - 1))
    points, tiles = _POINTS[stride], math.ceil(outputs / stride)
    return (
        _tiled(_evaluation(points, len(points) + 1).inverse().T, tiles, stride, side),
        _evaluation(points, _KERNEL)[:, None],
        _tiled(_evaluation(points, stride), tiles, stride, outputs),
    )


@lru_cache
@torch.inference_mode(False)
def _maps(height: int, width: int, dtype: torch.dtype) -> _Maps:
    down, across = list(_maps_along(height)), _maps_along(width)
    # Each row of tiles gets its own copy of the kernel, which saves reordering the input.
    down[1] = down[1].expand(-1, down[0].shape[1], -1)
    pairs = zip(down, across, strict=True)
    return _Maps(*((x.to(dtype).contiguous(), y.to(dtype).contiguous()) for x, y in pairs))


def _to_points(planes: Tensor, maps: tuple[Tensor, Tensor]) -> Tensor:
    """(n, channels, height, width) → (points × tiles down × points, tiles across × n, channels)."""
    (down, across), points = (each.flatten(0, 1) for each in maps), len(maps[1])
    _, channels, height, width = planes.shape
    rows = down.mm(planes.permute(2, 3, 0, 1).reshape(height, -1)).view(len(down), width, -1)
    return across.expand(len(down), -1, -1).bmm(rows).view(len(down) * points, -1, channels)


def _from_points(values: Tensor, maps: tuple[Tensor, Tensor]) -> Tensor:
    """The adjoint of ``_to_points``."""
    down, across = (each.flatten(0, 1) for each in maps)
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
        refuse_second_derivative("Build SymmNet with fused=False.")
        maps, to_input, to_weight = ctx.maps, None, None
        error = _to_points(error, maps.output)
        if ctx.needs_input_grad[0]:
            to_input = _from_points(error.bmm(_to_points(ctx.feedback, maps.kernel)), maps.input)
        if ctx.needs_input_grad[1]:
            to_weight = _from_points(error.mT.bmm(ctx.saved_tensors[0]), maps.kernel)
        return to_input, to_weight, None
