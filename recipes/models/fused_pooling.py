"""ReLU, batch norm and 2 × 2 max pooling in one pass over the activations, and one pass back.

Batch norm maps each channel by a straight line, so it can follow the pooling, on a quarter of the
values. Where the line falls, the pooling must then pick the least value of a window.
"""

from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd import Function
from torch.compiler import is_compiling

from torchsal.nn.routing.functional import is_transforming, refuse_second_derivative


def covers(x: Tensor, norm: nn.BatchNorm2d) -> bool:
    """Whether ``x`` has even sides and is in full precision on a CPU, in eager mode."""
    return (
        not is_compiling()
        and type(norm) is nn.BatchNorm2d  # not one that is synchronised between processes
        and x.is_cpu
        and x.dtype == norm.weight.dtype
        and x.dtype in (torch.float32, torch.float64)
        and x.shape[2] % 2 == x.shape[3] % 2 == 0
        and not is_transforming()
    )


def rectify_normalise_pool(x: Tensor, norm: nn.BatchNorm2d) -> Tensor:
    """``max_pool2d(norm(relu(x)), 2)``, with the channels last."""
    return _Block.apply(x, norm.weight, norm.bias, norm)


def _channels_last(x: Tensor) -> np.ndarray:
    return x.detach().permute(0, 2, 3, 1).contiguous().numpy()


class _Block(Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, gain: Tensor, bias: Tensor, norm: Any) -> Tensor:
        direction = torch.where(gain < 0, -1, 1).to(x.dtype)
        pooled, sums = map(torch.from_numpy, _pool(_channels_last(x), direction.numpy()))
        mean, variance = _statistics(norm, sums, x.numel() // len(gain))
        precision = (variance + norm.eps).rsqrt()
        centred = pooled - mean
        ctx.save_for_backward(x, gain, pooled, centred, mean.clone(), precision)
        ctx.is_training = norm.training
        return torch.addcmul(bias, centred, gain * precision).permute(0, 3, 1, 2)

    @staticmethod
    def backward(ctx: Any, error: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative("Build SymmNet with fused=False.")
        x, gain, pooled, centred, mean, precision = ctx.saved_tensors
        error = error.permute(0, 2, 3, 1).contiguous()
        to_bias, to_gain = error.sum((0, 1, 2)), (error * centred).sum((0, 1, 2)) * precision
        scale = gain * precision
        # In training, every value also acts through the batch's mean and variance.
        share = scale * (len(gain) / x.numel() if ctx.is_training else 0)
        slope = -share * to_gain * precision
        offset = -share * to_bias - slope * mean
        arrays = (each.numpy() for each in (pooled, error, scale, slope, offset))
        to_x = torch.from_numpy(_spread(_channels_last(x), *arrays))
        return to_x.permute(0, 3, 1, 2), to_gain, to_bias, None


def _statistics(norm: Any, sums: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The mean and variance that ``norm`` would use. Updates its running ones as it would."""
    if not norm.training:
        return norm.running_mean, norm.running_var
    mean, square = sums / count
    mean, variance = mean.to(norm.weight), (square - mean**2).clamp(min=0).to(norm.weight)
    norm.num_batches_tracked += 1
    rate = 1 / norm.num_batches_tracked.item() if norm.momentum is None else norm.momentum
    norm.running_mean.lerp_(mean, rate)
    norm.running_var.lerp_(variance * (count / (count - 1)), rate)
    return mean, variance


@numba.njit(inline="always")
def _relu(value: Any) -> Any:
    return np.float32(0) if value < 0 else value  # keeps NaN, as torch does


@numba.njit(nogil=True)
def _pool(x: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each window's extreme after ReLU, and each channel's sums of values and squares."""
    count, height, width, channels = x.shape
    pooled = np.empty((count, height // 2, width // 2, channels), x.dtype)
    sums = np.zeros((2, channels))
    for image in range(count):
        total, squares = np.zeros(channels, x.dtype), np.zeros(channels, x.dtype)
        for row in range(height // 2):
            upper, lower = x[image, 2 * row], x[image, 2 * row + 1]
            for column in range(width // 2):
                left, right, out = 2 * column, 2 * column + 1, pooled[image, row, column]
                for k in range(channels):
                    a, b = _relu(upper[left, k]), _relu(upper[right, k])
                    c, d = _relu(lower[left, k]), _relu(lower[right, k])
                    total[k] += (a + b) + (c + d)
                    squares[k] += (a * a + b * b) + (c * c + d * d)
                    sign = direction[k]
                    out[k] = sign * max(max(sign * a, sign * b), max(sign * c, sign * d))
        sums[0] += total
        sums[1] += squares
    return pooled, sums


@numba.njit(nogil=True)
def _spread(
    x: np.ndarray,
    pooled: np.ndarray,
    error: np.ndarray,
    scale: np.ndarray,
    slope: np.ndarray,
    offset: np.ndarray,
) -> np.ndarray:
    """Return x's error. Of equal values in a window, the first counts as picked, as in torch."""
    count, height, width, channels = x.shape
    to_x, zero = np.empty_like(x), np.float32(0)
    due = np.empty(channels, x.dtype)
    for image in range(count):
        for row in range(height // 2):
            for column in range(width // 2):
                for k in range(channels):
                    due[k] = error[image, row, column, k] * scale[k]
                for i in range(2 * row, 2 * row + 2):
                    for j in range(2 * column, 2 * column + 2):
                        for k in range(channels):
                            value = x[image, i, j, k]
                            own = due[k] * np.float32(value == pooled[image, row, column, k])
                            due[k] -= own
                            whole = own + slope[k] * value + offset[k]
                            to_x[image, i, j, k] = whole * np.float32(value > zero)
    return to_x
