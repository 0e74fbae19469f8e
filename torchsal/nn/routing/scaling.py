"""Recognise a product that is written in two steps, as in ``(x * w).sum(-1)``.

Alone, ``x * w`` gives each neuron a gain, and its error may cross w. It becomes a product if the
result is summed along a dimension in which w varies. So the result remembers its two factors, and
the sum computes it again, as a routed product.
"""

from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from torchsal.compat import base_of, version_of
from torchsal.nn.routing import mixtures, operations
from torchsal.nn.routing.call import Call, carries_errors, is_weight
from torchsal.nn.routing.operations import Kind
from torchsal.nn.routing.untraced import Traced, is_parameter, plain


class Scaling:
    """How a tensor was made of ``signal * weight``.

    Args:
        weight: The weight, or a parameter that has no B.
        signal: The other factor.
        dims: The tensor's dimensions along which the weight varies, counted from the end.
        steps: The reshapes, transpositions and constant factors since then: each function, its
            other arguments, and the position of the tensor among them.
        result: The tensor.
    """

    def __init__(
        self, weight: Traced, signal: Tensor, dims: list[int], steps: list[Any], result: Tensor
    ) -> None:
        self.weight, self.signal, self.dims, self.steps = weight, signal, dims, steps
        self.versions = _versions(signal, result)

    def is_intact(self, result: Tensor) -> bool:
        """Tell whether neither the signal nor the result has been changed in place since."""
        return is_dynamo_compiling() or self.versions in ([], _versions(self.signal, result))

    def moved_to(self, result: Tensor) -> "Scaling":
        """Return the record for a tensor that the result has been copied into."""
        return Scaling(self.weight, self.signal, self.dims, self.steps, result)

    def replay(self, product: Tensor) -> Tensor:
        """Apply the steps to another result of the multiplication."""
        for func, args, kwargs, position in self.steps:
            product = func(*args[:position], product, *args[position:], **kwargs)
        return product


def after(call: Call, result: Tensor) -> Scaling | None:
    """Return the record for an operation's result, if a sum could still make it a product."""
    if call.kind not in (Kind.SCALE, Kind.RESHAPE, Kind.TRANSPOSE) or len(call.args) == 0:
        return None
    if call.name in operations.MULTIPLICATIONS and len(call.args) == 2 and call.needs_routing:
        for weight, signal in call.args, call.args[::-1]:
            if _may_be_factors(weight, signal):
                return Scaling(weight, signal, operations.varying_dims(weight), [], result)
    for position, source in enumerate(call.args[: 2 if call.name == "mul" else 1]):
        if _record_of(source) is not None:
            return _continued(call, position, result)
    return None


def completed_by(call: Call) -> Scaling | None:
    """Return the record of what a call of ``sum`` or ``mean`` sums, if that makes a product."""
    source: Any = call.args[0] if len(call.args) > 0 else None
    if (scaling := _record_of(source)) is None:
        return None
    dims = [dim for dim in operations.summed_dims(call.args, call.kwargs) if dim in scaling.dims]
    weight, signal = scaling.weight, scaling.signal
    if len(dims) == 0 or not scaling.is_intact(source):
        return None
    # Without a dimension for the samples, the other factor may be a mask or a gain.
    has_samples = signal.ndim > weight.ndim or signal.numel() > weight.numel()
    is_signal = has_samples or carries_errors(signal)
    if not is_weight(weight):  # Along another dimension than the last, it weighs whole signals.
        return scaling if -1 in dims and is_signal and mixtures.varies(signal) else None
    is_one_sample = not signal.requires_grad and operations.fans_out(signal, weight)
    return scaling if is_signal or is_one_sample else None


def is_pending(value: Any) -> bool:
    """Tell whether a sum could make this the product with a weight that has a B."""
    scaling = _record_of(value)
    return scaling is not None and is_weight(scaling.weight)


def _record_of(value: Any) -> Scaling | None:
    return value.scaling if isinstance(value, Traced) and not is_parameter(value) else None


def _may_be_factors(weight: Any, signal: Any) -> bool:
    if not isinstance(weight, Traced) or not isinstance(signal, Tensor) or is_weight(signal):
        return False
    if is_weight(weight):
        is_pure = not weight.lineage.is_modulated
    else:  # A function of a vector, such as a precision or a softmax, only weighs the terms.
        is_view = not is_dynamo_compiling() and is_parameter(base_of(weight))
        is_pure = weight.lineage.is_gain and (is_view or is_parameter(weight))
    is_dense = signal.layout == weight.layout == torch.strided and not signal.is_nested
    return is_pure and is_dense and signal.numel() > 1 and not mixtures.is_fixed(signal)


def _continued(call: Call, position: int, result: Tensor) -> Scaling | None:
    source = call.args[position]
    scaling, rest = source.scaling, [*call.args[:position], *call.args[position + 1 :]]
    is_learned = any(isinstance(x, Traced) or getattr(x, "requires_grad", False) for x in rest)
    if (is_learned and call.kind == Kind.SCALE) or not scaling.is_intact(source):
        return None
    dims = scaling.dims
    if call.kind == Kind.RESHAPE:
        dims = operations.regrouped_dims(dims, source.shape, result.shape)
    elif call.kind == Kind.TRANSPOSE:
        dims = operations.transposed_dims(dims, source, result)
    step = call.func, [plain(each) for each in rest], call.kwargs, position
    return Scaling(scaling.weight, scaling.signal, dims, [*scaling.steps, step], result)


def _versions(*tensors: Tensor) -> list[int]:
    if is_dynamo_compiling():
        return []
    return [0 if each.is_inference() else version_of(each) for each in tensors]
