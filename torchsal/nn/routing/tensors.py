"""The tensor subclasses that trace a weight to its products.

A routed parameter stays the same object, and only its class changes. So its products are found in
any method or function, and operations that touch no weight cost nothing. What is computed from
weights is traced too, as long as it is a weight or might still be used as one.

``detach()`` and ``.data`` cut the gradient and nothing else: their result is still the weight.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.compiler import is_compiling, is_dynamo_compiling

from torchsal.compat import BecomesStockParameter, never_compiled_alone
from torchsal.nn.routing import handling, mixtures, operations
from torchsal.nn.routing.bypass import Tripwire
from torchsal.nn.routing.call import Call
from torchsal.nn.routing.formula import Formula
from torchsal.nn.routing.lineage import Lineage, Role, is_fixed, is_weight
from torchsal.nn.routing.spellings import without_dispatch
from torchsal.nn.routing.untraced import (
    Traced,
    numbers_of,
    plain,
    plain_arguments,
    run_plainly,
    tensors_among,
    untrace,
    untraced,
)
from torchsal.nn.routing.usage import Holder, note_data, refuse_quantised


class _ComparableWithParameters(type(nn.Parameter)):  # type: ignore[misc]
    """Lets ``assert_close`` compare ``W.detach()`` with a stock parameter.

    It compares two tensors only if one is an instance of the other's class. To ask whether a tensor
    is traced, test for ``Traced``.
    """

    def __instancecheck__(cls, instance: Any) -> bool:
        is_a_parameter = type(instance) in (nn.Parameter, RoutedParameter)
        return (is_a_parameter and cls in (Derived, Mixed)) or super().__instancecheck__(instance)


def _handed_over(method: Callable[..., Any]) -> Any:
    """Wrap a method of ``Tensor``, so that the compiler too hands it to the subclass."""

    def call(self: Any, *args: Any, **kwargs: Any) -> Any:
        if is_dynamo_compiling():
            return Derived.__torch_function__(method, (Derived,), (self, *args), kwargs)
        return method(self, *args, **kwargs)

    return call


class Derived(BecomesStockParameter, Traced, metaclass=_ComparableWithParameters):
    """A tensor that was computed from routed weights. Pickle and deepcopy make it a plain one."""

    @classmethod
    @never_compiled_alone
    def __torch_function__(
        cls, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        """Hand an operation to ``handling.handle``, unless nothing can come of following it."""
        kwargs = kwargs or {}
        if is_dynamo_compiling():
            if (operation := operations.describe(func)) is None:
                return untraced(func, args, kwargs)
            if not (torch.is_grad_enabled() or _is_placed(args, kwargs)):
                return run_plainly(func, args, kwargs)
            return handling.handle(Call(func, operation, args, kwargs, _with_lineage))
        if (operation := _described(func)) is not None:
            if not is_compiling() and not _is_ideal_inference(operation[1], args, kwargs):
                return handling.handle(Call(func, operation, args, kwargs, _with_lineage))
        elif func in operations.PASSES:
            for each in filter(is_weight, tensors_among(args[:1])):
                each.lineage.note_use()
            return without_dispatch(func)(*args, **kwargs)
        elif func == _SET_DATA:
            handling.note_change(args[:1])
        if len(types) > 1 and not _OWN_TYPES.issuperset(types):  # They stay in effect.
            args, kwargs = plain_arguments(args, kwargs)
            return func(*args, **kwargs)
        return _stock_handler(func, types, args, kwargs)

    def requires_grad_(self, requires_grad: bool = True) -> Tensor:
        """Set ``requires_grad``. On ``W.detach()``, this makes a parameter that stands in for W.

        ``nn.Parameter(W)`` calls ``W.detach().requires_grad_()``, and insists on getting W's class.
        """
        untraced(Tensor.requires_grad_, (self, requires_grad), {})
        if self.lineage.original is not None:
            self.__class__, self.lineage = RoutedParameter, self.lineage.original
        return self

    # The compiler cannot look up a method that Tensor defines in Python, unless it is overridden.
    split, unflatten = _handed_over(Tensor.split), _handed_over(torch.unflatten)
    norm, unique = _handed_over(Tensor.norm), _handed_over(Tensor.unique)
    stft, istft = _handed_over(Tensor.stft), _handed_over(Tensor.istft)

    def __repr__(self, *, tensor_contents: Any = None) -> str:  # type: ignore[override]
        return repr(self._stock())

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._stock().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return numbers_of(self).clone()

    def _stock(self) -> Tensor:
        return plain(self)


class Mixed(Derived):  # type: ignore[metaclass]
    """A traced tensor that is no weight, but a mixture."""

    # When the compiler unpacks a tensor, the parts get its class and none of its attributes.
    lineage = Lineage((Holder(),), Role.SCALED)


class RoutedParameter(Derived, nn.Parameter):  # type: ignore[metaclass]
    """A parameter whose products send their errors through B. Its copies are stock parameters."""

    def __new__(cls, data: Any = None, requires_grad: bool = True, **_: Any) -> Any:
        """Make a stock parameter. Loaders call this, and the module then traces the new one."""
        return nn.Parameter(data, requires_grad)

    @property
    @never_compiled_alone
    def grad(self) -> Tensor | None:
        """The gradient. It is read many times a step, so it skips the handler."""
        return _stock_handler(_GET_GRAD, (), (self,))

    @grad.setter
    def grad(self, value: Tensor | None) -> None:
        _stock_handler(_SET_GRAD, (), (self, value))

    @grad.deleter
    def grad(self) -> None:
        self.grad = None

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        if id(self) not in memo:
            memo[id(self)] = nn.Parameter(numbers_of(self).clone(), self.requires_grad)
        return memo[id(self)]

    def _stock(self) -> Tensor:
        stock = nn.Parameter(numbers_of(self), self.requires_grad)
        vars(stock).update({key: each for key, each in vars(self).items() if key != "lineage"})
        return stock


_GET_GRAD, _SET_GRAD = Tensor.grad.__get__, Tensor.grad.__set__  # type: ignore[union-attr]
_OWN_TYPES = frozenset((Tensor, nn.Parameter, Derived, Mixed, RoutedParameter))
_stock_handler: Any = nn.Parameter.__torch_function__
_SET_DATA = Tensor.data.__set__  # type: ignore[attr-defined]
_described = functools.lru_cache(maxsize=4096)(operations.describe)


def _is_placed(args: Any, kwargs: dict[str, Any]) -> bool:
    given = tensors_among([*args, *kwargs.values()])
    return any(isinstance(each, Traced) and each.lineage.is_placed for each in given)


def _is_ideal_inference(kind: str, args: Any, kwargs: dict[str, Any]) -> bool:
    """Tell whether neither B nor a substrate can bear on the result, now or later.

    ``no_grad`` is not enough for that, since quantisers compute their weights under it.
    """
    is_inferring = torch.is_inference_mode_enabled() and kind != operations.Kind.DETACH
    return is_inferring and not _is_placed(args, kwargs)


def trace_weight(weight: Tensor, holder: Holder) -> Tensor:
    """Route a weight's products through a layer's B, or watch a parameter that has none.

    A parameter is returned itself, with another class. Of any other tensor that a module has in
    the place of one, this returns a traced view.
    """
    if type(weight) is RoutedParameter and weight.lineage.holders[0] is holder:
        return weight
    is_view = is_dynamo_compiling() or not isinstance(weight, nn.Parameter)
    weight = plain(weight) if is_view else weight
    lineage = Lineage((holder,), Role.FIXED)
    if holder.has_feedback:
        lineage.role = Role.DATA if holder.looks_like_data else Role.WEIGHT
        lineage.formula = Formula(holder, weight.detach() if is_view else None)
    if is_view:
        return _with_lineage(weight.view_as(weight), lineage)
    if type(weight) in (nn.Parameter, RoutedParameter):
        untrace_weight(weight)
        lineage.tripwires = [Tripwire(holder)] if lineage.role == Role.WEIGHT else ()
        weight.__class__, weight.lineage = RoutedParameter, lineage  # type: ignore[union-attr]
    return weight


def hand_out(weight: Tensor, holder: Holder) -> Tensor:
    """Trace a weight that is being read from its module, and await its use.

    Raises:
        ValueError: If the weight has been quantised since it was given a B.
    """
    traced = trace_weight(weight, holder)
    if is_compiling() or not torch.is_grad_enabled():
        return traced
    if type(traced) is RoutedParameter:
        for each in traced.lineage.tripwires:
            refuse_quantised(holder, traced)
            each.set(traced)
    elif holder.is_synapse is not False and isinstance(weight, nn.Parameter):
        refuse_quantised(holder, weight)
    return traced


def untrace_weight(weight: Tensor | None) -> None:
    """Make a routed parameter a stock one again, in place."""
    if type(weight) is RoutedParameter:
        weight.lineage.note_use()
        del weight.lineage
        weight.__class__ = nn.Parameter  # type: ignore[assignment]


def trace_output(layer: Holder, input: Tensor, output: Tensor, is_linear: bool) -> Tensor:
    """Trace a reciprocal layer's output, if the model's own code might use it as a weight."""
    if is_weight(input):
        note_data(input.lineage.holders)
    if not (layer.traces_output and torch.is_grad_enabled()) or type(output) is not Tensor:
        return output
    if output.is_nested or (is_compiling() and not is_dynamo_compiling()):
        return output
    role = mixtures.role_of_output(input)
    # A convolution generates no weights from an input.
    is_traced = (is_linear or role == Role.GENERATED) and mixtures.is_followed(role)
    return _with_lineage(output, Lineage((layer,), role)) if is_traced else output


def release(output: Tensor) -> Tensor:
    """Stop tracing a model's output, if it is an activity."""
    if not isinstance(output, Traced) or is_weight(output) or is_fixed(output):
        return output
    if is_dynamo_compiling():
        return plain(output)
    untrace(output)
    return output


def _with_lineage(tensor: Any, lineage: Lineage) -> Any:
    """Make a result a traced tensor: in place, except under the compiler."""
    kind = Mixed if lineage.formula is None else Derived
    if is_dynamo_compiling():
        tensor = tensor.as_subclass(kind)
    elif type(tensor) in (Tensor, Derived, Mixed):
        if lineage.role == Role.WEIGHT and torch.is_grad_enabled() and not is_compiling():
            tripwire = Tripwire(lineage.holders[0], lineage.formula.history)
            if tripwire.use not in tripwire.holder.checks.seen:
                tripwire.set(tensor)
                lineage.tripwires = [*lineage.tripwires, tripwire]
        tensor.__class__ = kind
    else:
        return tensor
    tensor.lineage = lineage
    return tensor
