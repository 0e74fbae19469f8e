"""Linear maps and convolutions that compute with W and send the input's gradient through B.

For y = x·Wᵀ + b and the error δ at y: ∂x = δ·B, while ∂W = δᵀ·x and ∂b = Σδ as usual.

Each map has two autograd functions with one backward formula. The plain one is the cheaper to
call, and holds B outside autograd's version check: DistributedDataParallel rewrites buffers in
place before every forward pass, also while an earlier pass still awaits its backward. The other has
the form that ``torch.func`` needs.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd import Function
from torch.compiler import is_compiling, is_dynamo_compiling

#: Stride, padding, dilation and groups.
Geometry: TypeAlias = tuple[Sequence[int], Sequence[int], Sequence[int], int]
Gradients: TypeAlias = tuple[Tensor | None, ...]

_CONVOLUTIONS = {3: F.conv1d, 4: F.conv2d, 5: F.conv3d}

#: Whether the compiler has traced a layer. Compiled calls leave no record in ``sends_errors``.
ever_compiled = False


def linear(input: Tensor, weight: Tensor, bias: Tensor | None, feedback: Tensor) -> Tensor:
    """``F.linear`` from ``(*, in)`` to ``(*, out)``, with ``feedback`` in W's shape."""
    if input.ndim == 2 and not input.is_nested:
        return _apply(_Linear, input, weight, bias, feedback)
    if input.is_nested:
        return _nested_linear(input, weight, bias, feedback)
    if input.ndim == 0:
        return F.linear(input, weight, bias)  # raises the stock error
    # Reshaped out here: a view made inside an autograd function could not be changed in place.
    rows = input.flatten(0, -2) if input.ndim > 1 else input.unsqueeze(0)
    return linear(rows, weight, bias, feedback).view(*input.shape[:-1], weight.shape[0])


def convolution(
    input: Tensor, weight: Tensor, bias: Tensor | None, feedback: Tensor, geometry: Geometry
) -> Tensor:
    """``F.conv1d``, ``2d`` or ``3d`` on ``(batch, in, *size)`` or ``(in, *size)``."""
    if input.ndim == weight.ndim - 1:
        return convolution(input.unsqueeze(0), weight, bias, feedback, geometry).squeeze(0)
    return _apply(_Convolution, input, weight, bias, feedback, geometry)


def _apply(plain: type[Function], *args: Any) -> Tensor:
    if is_dynamo_compiling():
        return _apply_transformable(*args) if _compiling_a_transform() else plain.apply(*args)
    try:
        return plain.apply(*args)
    except RuntimeError:
        # torch.func refuses the plain form before any work, and has no public way to ask whether
        # it is active. Any other error comes up again below.
        pass
    return _apply_transformable(*args)


def _apply_transformable(input: Tensor, weight: Tensor, *rest: Any) -> Tensor:
    function = _TransformableLinear if weight.ndim == 2 else _TransformableConvolution
    return function.apply(input, weight, *rest)


def _compiling_a_transform() -> bool:
    """Inside ``torch.func``, the compiler would drop or misread a backward that it traced into."""
    global ever_compiled
    ever_compiled = True
    try:
        _Nothing.apply()
    except RuntimeError:
        torch.compiler.allow_in_graph(_apply_transformable)
        return True
    return False


# All that torch.compiler.assume_constant_result does, without its seconds of importing: the
# compiler runs this function while it traces.
vars(_compiling_a_transform)["_dynamo_marked_constant"] = True


class _Nothing(Function):
    @staticmethod
    def forward(ctx: Any) -> None:
        """Being of the plain form, this is refused exactly when ``torch.func`` is active."""


def _nested_linear(input: Any, weight: Tensor, bias: Tensor | None, feedback: Tensor) -> Tensor:
    if input.layout == torch.jagged and input.is_contiguous():
        values = linear(input.values(), weight, bias, feedback)
        return torch.nested.nested_tensor_from_jagged(values, input.offsets())
    parts = [linear(part, weight, bias, feedback) for part in input.unbind()]
    return torch.nested.as_nested_tensor(parts, layout=input.layout)


def _unversioned(feedback: Tensor) -> Tensor:
    """The same memory under a version counter of its own, which double backward checks."""
    return feedback if is_compiling() else feedback.data


def _linear_gradients(ctx: Any, error: Tensor, input: Tensor, feedback: Tensor) -> Gradients:
    for_input, for_weight, for_bias = ctx.needs_input_grad[:3]
    to_input = to_weight = None
    dtype = error.dtype  # under autocast, not that of the saved tensors
    if for_input:
        to_input = error.mm(feedback if feedback.dtype == dtype else feedback.to(dtype))
    if for_weight:
        to_weight = error.t().mm(input if input.dtype == dtype else input.to(dtype))
    return to_input, to_weight, error.sum(0) if for_bias else None, None


def _convolution_gradients(ctx: Any, error: Tensor, input: Tensor, feedback: Tensor) -> Gradients:
    stride, padding, dilation, groups = ctx.geometry
    wanted = list(ctx.needs_input_grad[:3])
    # W's gradient does not depend on W, so the stock kernel, given B, yields all three at once.
    gradients = torch.ops.aten.convolution_backward.default(
        error,
        input.to(error.dtype),
        feedback.to(error.dtype),
        [feedback.shape[0]],
        stride,
        padding,
        dilation,
        False,
        [0] * len(stride),
        groups,
        wanted,
    )
    return *(gradients[i] if wanted[i] else None for i in range(3)), None, None


class _Linear(Function):
    @staticmethod
    def forward(ctx: Any, input: Tensor, weight: Tensor, bias: Any, feedback: Tensor) -> Tensor:
        ctx.save_for_backward(input if weight.requires_grad else None)
        ctx.feedback = _unversioned(feedback)
        return F.linear(input, weight, bias)

    @staticmethod
    def backward(ctx: Any, error: Tensor) -> Gradients:
        return _linear_gradients(ctx, error, ctx.saved_tensors[0], ctx.feedback)


class _Convolution(Function):
    @staticmethod
    def forward(
        ctx: Any, input: Tensor, weight: Tensor, bias: Any, feedback: Tensor, geometry: Geometry
    ) -> Tensor:
        ctx.save_for_backward(input)
        ctx.feedback, ctx.geometry = _unversioned(feedback), geometry
        return _convolve(input, weight, bias, geometry)

    @staticmethod
    def backward(ctx: Any, error: Tensor) -> Gradients:
        return _convolution_gradients(ctx, error, ctx.saved_tensors[0], ctx.feedback)


def _convolve(input: Tensor, weight: Tensor, bias: Tensor | None, geometry: Geometry) -> Tensor:
    output = _CONVOLUTIONS[weight.ndim](input, weight, bias, *geometry)
    # A 1-D convolution is a view of a 2-D one, which could not be changed in place.
    return output.detach() if weight.ndim == 3 else output


class _Transformable(Function):
    generate_vmap_rule = True

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        input, weight, _, feedback = inputs[:4]
        ctx.save_for_backward(input, weight, feedback)
        ctx.save_for_forward(input, weight, feedback)
        ctx.geometry = inputs[4] if len(inputs) > 4 else None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        """Forward-mode derivatives travel with the signal, through W."""
        input, weight, _ = ctx.saved_tensors
        of_input, of_weight, of_bias = tangents[:3]
        if ctx.geometry is None:
            return F.linear(of_input, weight, of_bias) + F.linear(input, of_weight)
        convolve = _CONVOLUTIONS[weight.ndim]
        through_weight = convolve(of_input, weight, of_bias, *ctx.geometry)
        return through_weight + convolve(input, of_weight, None, *ctx.geometry)


class _TransformableLinear(_Transformable):
    @staticmethod
    def forward(input: Tensor, weight: Tensor, bias: Any, feedback: Tensor) -> Tensor:
        return F.linear(input, weight, bias).detach()

    @staticmethod
    def backward(ctx: Any, error: Tensor) -> Gradients:
        input, _, feedback = ctx.saved_tensors
        return _linear_gradients(ctx, error, input, feedback)


class _TransformableConvolution(_Transformable):
    @staticmethod
    def forward(
        input: Tensor, weight: Tensor, bias: Any, feedback: Tensor, geometry: Geometry
    ) -> Tensor:
        return _convolve(input, weight, bias, geometry).detach()

    @staticmethod
    def backward(ctx: Any, error: Tensor) -> Gradients:
        input, _, feedback = ctx.saved_tensors
        return _convolution_gradients(ctx, error, input, feedback)
