"""Each product of a weight and a signal, with the signal's error going through B.

The common ones have a backward formula. Any other is computed twice, once for its value and once
with B for its graph, which needs no knowledge of it beyond that it is linear in W.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd import Function
from torch.compiler import is_compiling

from torchsal.nn.routing import functional
from torchsal.nn.routing.untraced import map_arguments, tensors_among

Operation = Callable[..., Tensor]


def routed_product(
    func: Operation,
    name: str,
    args: Sequence[Any],
    kwargs: dict[str, Any],
    pairs: Sequence[tuple[Tensor, Tensor]],
    is_dense: bool,
) -> Tensor:
    """Compute a product with W, so that the signal's error returns through B.

    Args:
        func: The torch function.
        name: Its name, which selects a backward formula.
        args: Its positional arguments, with plain tensors only.
        kwargs: Its keyword arguments, likewise.
        pairs: The weights among the arguments, each with its B.
        is_dense: Whether the signal is an ordinary strided tensor.

    Returns:
        What ``func`` returns.
    """
    formula = _FORMULAS.get(name)
    if (
        formula
        and len(pairs) == 1
        and (is_dense or name == "linear")
        and not pairs[0][0].is_complex()
    ):
        output = formula(func, *pairs[0], *args, **kwargs)
        if output is not None:
            return output
    return _twice(func, args, kwargs, pairs)


def _twice(
    func: Operation, args: Any, kwargs: Any, pairs: Sequence[tuple[Tensor, Tensor]]
) -> Tensor:
    def stand_in(each: Any) -> Any:
        for weight, feedback in pairs:
            if each is weight:
                return feedback.to(weight.dtype) + (weight - weight.detach())
        return each

    with_feedback = map_arguments(Tensor, stand_in, args, kwargs)
    carrier = func(*with_feedback[0], **with_feedback[1])
    with torch.no_grad():
        value = func(*args, **kwargs).detach()
    return value + (carrier - carrier.detach())


class _Adjoints(NamedTuple):
    forward: Operation  # of the signal and W
    to_signal: Operation  # of the error and B
    to_weight: Operation  # of the error and the signal


class _Product(Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, feedback: Tensor, maps: _Adjoints) -> Tensor:
        ctx.save_for_backward(x if weight.requires_grad else None)
        ctx.feedback, ctx.maps = functional.unversioned(feedback), maps
        return maps.forward(x, weight).detach()  # a view could not be changed in place

    @staticmethod
    def backward(ctx: Any, error: Tensor) -> functional.Gradients:
        to_signal = to_weight = None
        if ctx.needs_input_grad[0]:
            to_signal = ctx.maps.to_signal(error, ctx.feedback.to(error.dtype))
        if ctx.needs_input_grad[1]:
            to_weight = ctx.maps.to_weight(error, ctx.saved_tensors[0].to(error.dtype))
        return functional.watched(ctx, (to_signal, to_weight, None, None))


def _by_adjoints(x: Tensor, weight: Tensor, feedback: Tensor, maps: _Adjoints) -> Tensor | None:
    if is_compiling():
        return None
    try:
        return _Product.apply(x, weight, feedback, maps)
    except RuntimeError:  # torch.func refuses this form. Any other error comes up again.
        return None


def _linear(
    _: Operation, w: Tensor, feedback: Tensor, input: Tensor, weight: Tensor, bias: Any = None
) -> Tensor | None:
    if w.ndim != 2 or (bias is not None and bias.shape != w.shape[:1]):
        return None
    return functional.linear(input, w, bias, feedback)


_FROM_THE_RIGHT = _Adjoints(torch.matmul, lambda e, b: e @ b.mT, lambda e, x: x.mT @ e)
_FROM_THE_LEFT = _Adjoints(lambda x, w: w @ x, lambda e, b: b.mT @ e, lambda e, x: e @ x.mT)


def _matmul(_: Operation, w: Tensor, feedback: Tensor, *args: Any, **kwargs: Any) -> Tensor | None:
    if kwargs or len(args) != 2:
        return None
    left, right = args
    if right is w and w.ndim == 2:
        # If it can, it saves the two transpositions, which are much of what a small product costs.
        is_plain = left.ndim == 2 and not left.is_nested and w.is_contiguous()
        output = _by_adjoints(left, w, feedback, _FROM_THE_RIGHT) if is_plain else None
        return functional.linear(left, w.t(), None, feedback.t()) if output is None else output
    if min(left.ndim, right.ndim) < 2:
        return None
    if right is w:
        return _by_adjoints(left, w, feedback, _FROM_THE_RIGHT)
    return _by_adjoints(right, w, feedback, _FROM_THE_LEFT)


def _addmm(_: Operation, w: Tensor, feedback: Tensor, *args: Any, **kwargs: Any) -> Tensor | None:
    if kwargs or len(args) != 3 or args[2] is not w or args[0].shape != w.shape[1:]:
        return None
    return functional.linear(args[1], w.t(), args[0], feedback.t())


def _einsum(_: Operation, w: Tensor, feedback: Tensor, equation: Any, *args: Any) -> Tensor | None:
    operands = tensors_among(args)
    if len(operands) != 2 or not isinstance(equation, str) or is_compiling():
        return None
    weight_first = operands[0] is w
    terms = _einsum_terms(equation, weight_first)
    x = operands[weight_first]
    if terms is None:
        return None
    of_x, of_w, out = terms

    def back(term: str, result: str, shape: torch.Size, error: Tensor, other: Tensor) -> Tensor:
        gradient = torch.einsum(f"{out},{term}->{result}", error, other)
        # Where the other factor had a size of 1, the gradient has too.
        return gradient.expand(torch.broadcast_shapes(gradient.shape, shape))

    maps = _Adjoints(
        lambda x, w: torch.einsum(equation, *((w, x) if weight_first else (x, w))),
        partial(back, of_w, of_x, x.shape),
        partial(back, of_x, of_w, w.shape),
    )
    return _by_adjoints(x, w, feedback, maps)


@lru_cache
def _einsum_terms(equation: str, weight_first: bool) -> tuple[str, str, str] | None:
    """Those of the signal, the weight and the result, if each gradient is an einsum too."""
    factors, arrow, out = equation.replace(" ", "").partition("->")
    of_x, of_w = factors.split(",")[:: -1 if weight_first else 1]
    x, w, result = (term.replace("...", ".") for term in (of_x, of_w, out))
    is_simple = all(len(set(term)) == len(term) for term in (x, w)) and "." not in w
    if arrow and is_simple and set(x) <= set(w + result) and set(w) <= set(x + result):
        return of_x, of_w, out
    return None


def _grouped_mm(
    func: Operation,
    w: Tensor,
    feedback: Tensor,
    x: Tensor,
    stack: Tensor,
    *args: Any,
    **kwargs: Any,
) -> Tensor | None:
    """A stack of experts, each with its own rows of ``x``."""
    if stack is not w or (x.ndim, w.ndim) != (2, 3) or kwargs.get("bias") is not None:
        return None

    def product(left: Tensor, right: Tensor) -> Tensor:
        return func(left, right, *args, **kwargs)

    def to_weight(error: Tensor, x: Tensor) -> Tensor:
        error = error.contiguous()
        return product(error.t(), x).mT if is_transposed else product(x.t(), error)

    is_transposed = w.stride(2) > 1
    maps = _Adjoints(product, lambda e, b: product(e.contiguous(), b.mT), to_weight)
    return _by_adjoints(x, w, feedback, maps)


def _convolution(
    _: Operation,
    w: Tensor,
    feedback: Tensor,
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
    output_padding: Any = None,
) -> Tensor | None:
    if isinstance(padding, str):
        return None
    stride, padding, dilation = (_each_side(x, w.ndim - 2) for x in (stride, padding, dilation))
    geometry = stride, padding, dilation, groups, output_padding
    return functional.convolution(input, w, bias, feedback, geometry)


def _transposed_convolution(
    func: Operation,
    w: Tensor,
    feedback: Tensor,
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    output_padding: Any = 0,
    groups: int = 1,
    dilation: Any = 1,
) -> Tensor | None:
    sizes = stride, padding, dilation, groups, _each_side(output_padding, w.ndim - 2)
    return _convolution(func, w, feedback, input, weight, bias, *sizes)


def _each_side(size: Any, dimensions: int) -> tuple[int, ...]:
    sizes = tuple(size) if isinstance(size, (list, tuple)) else (size,)
    return sizes * dimensions if len(sizes) == 1 else sizes


#: Each returns None for a call that it does not cover.
_FORMULAS: dict[str, Callable[..., Tensor | None]] = {
    "linear": _linear,
    "addmm": _addmm,
    "einsum": _einsum,
    "grouped_mm": _grouped_mm,
    **dict.fromkeys(("matmul", "linalg_matmul", "mm", "bmm"), _matmul),
    **{f"conv{n}d": _convolution for n in (1, 2, 3)},
    **{f"conv_transpose{n}d": _transposed_convolution for n in (1, 2, 3)},
}
