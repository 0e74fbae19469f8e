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
from torchsal.nn.routing import operations
from torchsal.nn.routing.call import Call, carries_errors
from torchsal.nn.routing.lineage import Role, is_fixed, is_weight, varies
from torchsal.nn.routing.operations import Kind
from torchsal.nn.routing.untraced import Traced, is_parameter, plain, tensors_among


class Scaling:
    """How a tensor was made of ``signal * weight``, where the weight may be a vector without a B.

    ``dims`` are the tensor's dimensions along which the weight varies, counted from the end.
    ``steps`` are the reshapes, transpositions and further factors since then: each function, its
    other arguments, and the position of the tensor among them.
    """

    def __init__(self, weight: Traced, signal: Tensor, dims: list[int], steps: list[Any]) -> None:
        self.weight, self.signal, self.dims, self.steps = weight, signal, dims, steps
        self.versions: list[int] = []

    def further_factors(self) -> list[Tensor]:
        """Return the tensors among the arguments of the steps."""
        return tensors_among([step[1] for step in self.steps])

    def replay(self, signal: Tensor, weight: Tensor) -> Tensor:
        """Compute the tensor again, with W or with its feedback."""
        product = signal * weight
        for func, args, kwargs, position in self.steps:
            product = func(*args[:position], product, *args[position:], **kwargs)
        return product

    def versions_with(self, result: Tensor) -> list[int]:
        """Count the changes in place of the operands and the result. Any spoils a replay."""
        if is_dynamo_compiling():
            return []
        tensors = [self.signal, result, *self.further_factors()]
        return [0 if each.is_inference() else version_of(each) for each in tensors]


def pending(value: Any) -> Scaling | None:
    """Return the record of a tensor that a sum could still make a product."""
    scaling = value.lineage.scaling if isinstance(value, Traced) else None
    if scaling is None or is_dynamo_compiling() or len(scaling.versions) == 0:
        return scaling
    return scaling if scaling.versions == scaling.versions_with(value) else None


def after(call: Call, result: Tensor) -> Scaling | None:
    """Return the record for the result of a multiplication, or of a step after one."""
    if call.kind not in (Kind.SCALE, Kind.RESHAPE, Kind.TRANSPOSE) and call.name != "neg":
        return None
    factors = [*call.args, *[call.kwargs[key] for key in ("input", "other") if key in call.kwargs]]
    if call.name in operations.MULTIPLICATIONS and len(factors) == 2 and call.needs_routing:
        for weight, signal in factors, factors[::-1]:
            if _may_be_factors(weight, signal):
                return Scaling(weight, signal, operations.varying_dims(weight), [])
    for position, source in enumerate(call.args[: 2 if call.name == "mul" else 1]):
        if (scaling := pending(source)) is not None:
            return _continued(scaling, call, position, result)
    return None


def completed_by(call: Call) -> Scaling | None:
    """Return the record of what a call of ``sum`` or ``mean`` sums, if that makes a product."""
    if len(call.args) == 0 or (scaling := pending(call.args[0])) is None:
        return None
    summed = operations.summed_dims(call.args, call.kwargs)
    if len(summed) == 0 and is_weight(scaling.weight):  # A vector's total only pools its gains.
        summed = scaling.dims
    dims = [dim for dim in summed if dim in scaling.dims]
    if len(dims) == 0:
        return None
    # Without a dimension for the samples, the other factor may be a mask or a gain.
    weight, signal = scaling.weight, scaling.signal
    has_samples = signal.ndim > weight.ndim or signal.numel() > weight.numel()
    is_signal = has_samples or carries_errors(signal)
    if is_weight(weight):
        is_one_sample = not signal.requires_grad and operations.fans_out(signal, weight)
        return scaling if is_signal or is_one_sample else None
    # Along another dimension than the last, a vector weighs whole signals.
    joins_neurons = -1 in dims or operations.fans_out(signal, weight)
    return scaling if joins_neurons and is_signal and varies(signal) else None


def _may_be_factors(weight: Any, signal: Any) -> bool:
    if not isinstance(weight, Traced) or not isinstance(signal, Tensor) or is_weight(signal):
        return False
    if weight.lineage.is_gain:  # A function of a vector, such as a softmax, only weighs the terms.
        is_pure = is_parameter(weight if is_dynamo_compiling() else base_of(weight))
    else:
        is_pure = weight.lineage.role >= Role.DATA
    is_dense = signal.layout == weight.layout == torch.strided and not signal.is_nested
    return is_pure and is_dense and signal.numel() > 1 and not is_fixed(signal)


def _continued(scaling: Scaling, call: Call, position: int, result: Tensor) -> Scaling | None:
    source, rest = call.args[position], [*call.args[:position], *call.args[position + 1 :]]
    dims = scaling.dims
    if call.kind == Kind.RESHAPE:
        dims = operations.regrouped_dims(dims, source.shape, result.shape)
    elif call.kind == Kind.TRANSPOSE:
        dims = operations.transposed_dims(dims, source, result)
    elif not all(_is_a_further_factor(scaling, each) for each in rest):
        return None
    step = call.func, [plain(each) for each in rest], call.kwargs, position
    return Scaling(scaling.weight, scaling.signal, dims, [*scaling.steps, step])


def _is_a_further_factor(scaling: Scaling, factor: Any) -> bool:
    """Tell whether ``x * w * factor`` is still a product's terms, as ``x * factor * w`` would be.

    A vector is far more often a gain, so only a constant may follow it.
    """
    if is_weight(scaling.weight):
        return not is_weight(factor) and pending(factor) is None
    return not (isinstance(factor, Traced) or getattr(factor, "requires_grad", False))
