"""The tensor subclasses that trace a weight to its products.

A routed parameter stays the same object, and only its class changes. So its products are found in
any method or function, and operations that touch no weight cost nothing. What is computed from
weights alone is traced too, until it meets a signal.

``detach()`` and ``.data`` cut the gradient and nothing else: their result is still the weight.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.compiler import is_compiling, is_dynamo_compiling

from torchsal.compat import BecomesStockParameter, never_compiled_alone
from torchsal.nn.routing import dispatch, handling, operations
from torchsal.nn.routing.call import Call
from torchsal.nn.routing.lineage import Lineage
from torchsal.nn.routing.untraced import Traced, plain, tensors_among, untraced
from torchsal.nn.routing.usage import Holder, refuse_quantised


class _ComparableWithParameters(type(nn.Parameter)):  # type: ignore[misc]
    """Lets ``assert_close`` compare ``W.detach()`` with a stock parameter.

    It compares two tensors only if one is an instance of the other's class. To ask whether a tensor
    is traced, test for ``Traced``.
    """

    def __instancecheck__(cls, instance: Any) -> bool:
        is_stock = cls is Derived and type(instance) is nn.Parameter
        return is_stock or super().__instancecheck__(instance)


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
            name = operations.name_of(func)
            if name is None or not (torch.is_grad_enabled() or _is_placed(args, kwargs)):
                return untraced(func, args, kwargs)
            return handling.handle(Call(func, name, args, kwargs, _derived))
        name = _name_of(func)
        if name is None and func in operations.PASSES:
            return dispatch.without_dispatch(func)(*args, **kwargs)
        if func == _SET_DATA:
            handling.note_change(args[:1])
        has_other_subclass = len(types) > 1 and not _OWN_TYPES.issuperset(types)
        if name is None or is_compiling() or _is_ideal_inference(name, args, kwargs):
            if has_other_subclass:
                return handling.with_plain_arguments(func, args, kwargs)
            return _stock_handler(func, types, args, kwargs)
        return handling.handle(Call(func, name, args, kwargs, _derived))

    def requires_grad_(self, requires_grad: bool = True) -> Tensor:
        """Set ``requires_grad``. On ``W.detach()``, this makes a parameter that stands in for W.

        ``nn.Parameter(W)`` calls ``W.detach().requires_grad_()``, and insists on getting W's class.

        Args:
            requires_grad: Whether autograd should record operations on this tensor.

        Returns:
            This tensor.
        """
        untraced(Tensor.requires_grad_, (self, requires_grad), {})
        lineage = self.lineage
        if lineage.history == ("detach",) and lineage.args[0].values is None:
            self.__class__, self.lineage = RoutedParameter, lineage.args[0]
        return self

    def __repr__(self, *, tensor_contents: Any = None) -> str:  # type: ignore[override]
        return repr(self._stock())

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._stock().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return plain(self).detach().clone()

    def _stock(self) -> Tensor:
        return plain(self)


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
            memo[id(self)] = nn.Parameter(plain(self).detach().clone(), self.requires_grad)
        return memo[id(self)]

    def _stock(self) -> Tensor:
        stock = nn.Parameter(plain(self).detach(), self.requires_grad)
        vars(stock).update({key: each for key, each in vars(self).items() if key != "lineage"})
        return stock


_GET_GRAD, _SET_GRAD = Tensor.grad.__get__, Tensor.grad.__set__  # type: ignore[union-attr]
_OWN_TYPES = frozenset((Tensor, nn.Parameter, Derived, RoutedParameter))
_stock_handler: Any = nn.Parameter.__torch_function__
_SET_DATA = Tensor.data.__set__  # type: ignore[attr-defined]
_name_of = functools.lru_cache(maxsize=4096)(operations.name_of)


def _is_placed(args: Any, kwargs: dict[str, Any]) -> bool:
    given = tensors_among([*args, *kwargs.values()])
    return any(isinstance(each, Traced) and each.lineage.is_placed for each in given)


def _is_ideal_inference(name: str, args: Any, kwargs: dict[str, Any]) -> bool:
    """Tell whether neither B nor a substrate can bear on the result, now or later.

    ``no_grad`` is not enough for that, since quantisers compute their weights under it.
    """
    is_inferring = torch.is_inference_mode_enabled() and name not in operations.DETACHING
    return is_inferring and not _is_placed(args, kwargs)


def trace_weight(weight: Tensor, holder: Holder) -> Tensor:
    """Route a weight's products through a layer's B.

    Args:
        weight: A parameter, or the tensor that a module has in the place of one.
        holder: The layer that holds B.

    Returns:
        The parameter itself, whose class has changed, or a traced view of any other tensor.
    """
    if type(weight) is RoutedParameter and weight.lineage.holders[0] is holder:
        return weight
    if torch.is_grad_enabled() and not is_compiling() and holder.is_synapse is not False:
        refuse_quantised(holder, weight if isinstance(weight, nn.Parameter) else None)
    lineage = Lineage((holder,), holder.looks_like_data)
    if is_dynamo_compiling() or not isinstance(weight, nn.Parameter):
        weight = plain(weight)
        lineage.values = weight.detach()
        return _derived(weight.view_as(weight), lineage)
    if type(weight) in (nn.Parameter, RoutedParameter):
        weight.__class__ = RoutedParameter
        vars(weight)["lineage"] = lineage
    return weight


def untrace_weight(weight: Tensor | None) -> None:
    """Make a routed parameter a stock one again, in place.

    Args:
        weight: A routed parameter. Anything else is left as it is.
    """
    if isinstance(weight, RoutedParameter):
        del weight.lineage
        weight.__class__ = nn.Parameter  # type: ignore[assignment]


def _derived(tensor: Tensor, lineage: Lineage) -> Tensor:
    if is_dynamo_compiling():
        tensor = tensor.as_subclass(Derived)
    elif type(tensor) in (Tensor, Derived):
        tensor.__class__ = Derived
    else:
        return tensor
    tensor.lineage = lineage  # type: ignore[attr-defined]
    return tensor
