"""Linear maps and convolutions that compute with W and send the input's gradient through B.

For y = x·Wᵀ + b and the error δ at y: ∂x = δ·B, while ∂W = δᵀ·x and ∂b = Σδ as usual.

There are two autograd functions with one backward formula. The plain one is the cheaper to
call, and holds B outside autograd's version check: a rule may rewrite B in place while an earlier
pass still awaits its backward. The other has the form that ``torch.func`` needs.
"""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, TypeAlias

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd import Function
from torch.compiler import is_compiling, is_dynamo_compiling

from torchsal.compat import base_of, constant_when_compiled

#: Stride, padding, dilation, groups and, if the convolution is transposed, its output padding.
Geometry: TypeAlias = tuple[Sequence[int], Sequence[int], Sequence[int], int, Sequence[int] | None]
Gradients: TypeAlias = tuple[Tensor | None, ...]

_CONVOLUTIONS = {3: F.conv1d, 4: F.conv2d, 5: F.conv3d}
_TRANSPOSED = {3: F.conv_transpose1d, 4: F.conv_transpose2d, 5: F.conv_transpose3d}
# The key of the mark on a routed product's autograd node, and the topic of its warning.
_ROUTED = "torchsal: second derivative"


def linear(input: Tensor, weight: Tensor, bias: Tensor | None, feedback: Tensor) -> Tensor:
    """Compute ``F.linear``, so that the input's error returns through B, which has W's shape."""
    if input.ndim == 2 and not input.is_nested:
        return _apply(input, weight, bias, feedback, None)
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
    """Convolve in 1 to 3 dimensions, so that the input's error returns through B."""
    if input.ndim == weight.ndim - 1:
        return convolution(input.unsqueeze(0), weight, bias, feedback, geometry).squeeze(0)
    return _apply(input, weight, bias, feedback, geometry)


def mark_as_routed(output: Tensor, warned: set[str]) -> None:
    """Mark a product's autograd node, and tell it which warnings its model has given."""
    node: Any = None if is_compiling() else base_of(output).grad_fn
    if node is not None:
        node.metadata[_ROUTED] = warned


def is_routed_node(node: Any) -> bool:
    """Tell whether an autograd node has the mark of a routed product."""
    return _ROUTED in node.metadata


def as_autocast(signal: Tensor) -> Tensor:
    """Cast a signal as autocast does for a product, which then saves only the smaller copy."""
    kind = "cpu" if signal.is_cpu else signal.device.type
    if kind == "meta" or not torch.is_autocast_enabled(kind):
        return signal
    is_eligible = signal.is_floating_point() and signal.dtype != torch.float64
    return signal.to(torch.get_autocast_dtype(kind)) if is_eligible else signal


def _apply(input: Tensor, weight: Tensor, bias: Any, feedback: Tensor, geometry: Any) -> Tensor:
    if weight.shape != feedback.shape:
        raise misfit("A weight", weight, feedback)
    args = as_autocast(input), weight, bias, feedback, geometry
    if is_dynamo_compiling():
        return _apply_transformable(*args) if _compiling_a_transform() else _Plain.apply(*args)
    try:
        return _Plain.apply(*args)
    except RuntimeError:
        # torch.func refuses the plain form before any work, and has no public way to ask whether
        # it is active. Any other error comes up again below.
        pass
    return _apply_transformable(*args)


def misfit(label: str, weight: Tensor, feedback: Tensor) -> ValueError:
    """Make the error for a weight that has been resized since it was given a B."""
    return ValueError(
        f"{label} has the shape {tuple(weight.shape)}, but its B has {tuple(feedback.shape)}. "
        "After you resize a layer, call torchsal.convert(model) again, and attach the rule again."
    )


def _apply_transformable(*args: Any) -> Tensor:
    return _Transformable.apply(*args)


@constant_when_compiled
def _compiling_a_transform() -> bool:
    """Inside ``torch.func``, the compiler would drop or misread a backward that it traced into."""
    if is_transforming():
        torch.compiler.allow_in_graph(_apply_transformable)
        return True
    return False


@constant_when_compiled
def is_transforming() -> bool:
    """Return whether ``torch.func`` is active."""
    try:
        _Nothing.apply()
    except RuntimeError:
        return True
    return False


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


def refuse_second_derivative(remedy: str) -> None:
    """Refuse ``create_graph=True``, in a backward formula that builds no graph.

    ``once_differentiable`` would let ``torch.autograd.grad`` drop the second derivative silently.
    """
    if torch.is_grad_enabled():
        raise RuntimeError(f"This step has no second derivative for create_graph=True. {remedy}")


def unversioned(feedback: Tensor) -> Tensor:
    """Return the same memory under its own version counter, which double backward checks."""
    return feedback if is_compiling() else feedback.data


def _gradients(ctx: Any, error: Tensor, input: Tensor, feedback: Tensor) -> Gradients:
    if ctx.geometry is not None:
        return _convolution_gradients(ctx, error, input, feedback)
    for_input, for_weight, for_bias = ctx.needs_input_grad[:3]
    to_input = to_weight = None
    dtype = error.dtype  # under autocast, not B's
    if for_input:
        to_input = error.mm(feedback if feedback.dtype == dtype else feedback.to(dtype))
    if for_weight:
        # In the layout of a W that is stored transposed, which autograd would otherwise copy to.
        is_transposed = feedback.stride(1) > 1
        to_weight = input.t().mm(error).t() if is_transposed else error.t().mm(input)
    return to_input, to_weight, error.sum(0) if for_bias else None, None, None


def _convolution_gradients(ctx: Any, error: Tensor, input: Tensor, feedback: Tensor) -> Gradients:
    stride, padding, dilation, groups, output_padding = ctx.geometry
    wanted = list(ctx.needs_input_grad[:3])
    # W's gradient does not depend on W, so the stock kernel, given B, yields all three at once.
    gradients = torch.ops.aten.convolution_backward.default(
        error,
        input,
        feedback.to(error.dtype),
        [error.shape[1]],
        stride,
        padding,
        dilation,
        output_padding is not None,
        output_padding or [0] * len(stride),
        groups,
        wanted,
    )
    return *(gradients[i] if wanted[i] else None for i in range(3)), None, None


def _warn_of_second_derivative(warned: set[str], _: Tensor) -> None:
    if _ROUTED not in warned:
        warned.add(_ROUTED)
        warnings.warn(
            "A gradient is being differentiated again, as for a gradient penalty. It went through "
            "the feedback weights B, which are constants, so W misses the part of the penalty's "
            "gradient that it has under backpropagation. Only torchsal.BP() gives that part.",
            stacklevel=1,
        )


class _Plain(Function):
    @staticmethod
    def forward(
        ctx: Any, input: Tensor, weight: Tensor, bias: Any, feedback: Tensor, geometry: Any
    ) -> Tensor:
        ctx.save_for_backward(input if weight.requires_grad or geometry is not None else None)
        ctx.feedback, ctx.geometry = unversioned(feedback), geometry
        output = _stock(input, weight, bias, geometry)
        # A 1-D convolution is a view of a 2-D one, which could not be changed in place.
        return output.detach() if weight.ndim == 3 else output

    @staticmethod
    def backward(ctx: Any, error: Tensor) -> Gradients:
        gradients = _gradients(ctx, error, ctx.saved_tensors[0], ctx.feedback)
        to_input = gradients[0]
        is_graded = torch.is_grad_enabled() and ctx.needs_input_grad[1] and not is_compiling()
        if is_graded and to_input is not None and to_input.requires_grad:
            warned = ctx.metadata.get(_ROUTED, set())
            to_input.register_hook(partial(_warn_of_second_derivative, warned))
        return gradients


def stock_convolution(input: Tensor, weight: Tensor, bias: Any, geometry: Geometry) -> Tensor:
    """Return torch's own convolution, for a ``Geometry``."""
    stride, padding, dilation, groups, output_padding = geometry
    if output_padding is None:
        return _CONVOLUTIONS[weight.ndim](input, weight, bias, stride, padding, dilation, groups)
    convolve = _TRANSPOSED[weight.ndim]
    return convolve(input, weight, bias, stride, padding, output_padding, groups, dilation)


def _stock(input: Tensor, weight: Tensor, bias: Any, geometry: Geometry | None) -> Tensor:
    if geometry is None:
        return F.linear(input, weight, bias)
    return stock_convolution(input, weight, bias, geometry)


class _Transformable(Function):
    """The same product, in the form that ``torch.func`` needs."""

    generate_vmap_rule = True

    @staticmethod
    def forward(
        input: Tensor, weight: Tensor, bias: Any, feedback: Tensor, geometry: Any
    ) -> Tensor:
        return _stock(input, weight, bias, geometry).detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        input, weight, _, feedback, ctx.geometry = inputs
        ctx.save_for_backward(input, weight, feedback)
        ctx.save_for_forward(input, weight, feedback)

    @staticmethod
    def backward(ctx: Any, error: Tensor) -> Gradients:
        input, _, feedback = ctx.saved_tensors
        return _gradients(ctx, error, input, feedback)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        """Forward-mode derivatives travel with the signal, through W."""
        input, weight, _ = ctx.saved_tensors
        of_input, of_weight, of_bias = tangents[:3]
        through_weight = _stock(of_input, weight, of_bias, ctx.geometry)
        return through_weight + _stock(input, of_weight, None, ctx.geometry)
