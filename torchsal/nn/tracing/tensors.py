"""The tensor subclasses that trace a weight to its products.

A routed parameter stays the same object, and only its class changes. So its products are found in
any method or function, and operations that touch no weight cost nothing. What is computed from
weights alone is traced too, until it meets a signal.
"""

import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.compiler import is_compiling, is_dynamo_compiling

from torchsal.nn.products import usage
from torchsal.nn.products.untraced import Traced, plain, untraced
from torchsal.nn.products.usage import Holder
from torchsal.nn.tracing import dispatch, handling, operations
from torchsal.nn.tracing.deriving import Call, note_change
from torchsal.nn.tracing.lineage import Lineage
from torchsal.nn.tracing.placed import acts_on_a_substrate, is_called_by_a_compiled_graph

_STRICT_ABOUT_CLASSES = ("__torch_dispatch__", "_process_inputs")


class Derived(Traced):
    """A tensor that was computed from routed weights."""

    @classmethod
    def __torch_function__(
        cls, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if is_dynamo_compiling():
            name = operations.name_of(func)
            if name is None or not (torch.is_grad_enabled() or acts_on_a_substrate(args, kwargs)):
                return untraced(func, args, kwargs)
            return handling.handle(Call(func, name, args, kwargs, _derived))
        if usage.any_placed and is_called_by_a_compiled_graph():
            return _stock_handler(func, types, args, kwargs)
        name, in_place = handling.described(func)
        if name is None and func in operations.PASSES:
            return dispatch.without_dispatch(func)(*args, **kwargs)
        if len(types) > 1 and not _OWN_TYPES.issuperset(types):
            if name is None or not torch.is_grad_enabled():  # The other subclass has its say.
                return handling.with_plain_arguments(func, args, kwargs)
        elif name is None:
            return _stock_handler(func, types, args, kwargs)
        elif in_place and Derived not in types and not torch.is_grad_enabled():  # an optimizer
            note_change()
            return _stock_handler(func, types, args, kwargs)
        is_inferring = torch.is_inference_mode_enabled() and not acts_on_a_substrate(args, kwargs)
        if is_compiling() or is_inferring:  # as under torch.export
            return _stock_handler(func, types, args, kwargs)
        return handling.eager_handler()(Call(func, name, args, kwargs, _derived))

    def __repr__(self, *, tensor_contents: Any = None) -> str:  # type: ignore[override]
        return repr(self._stock())

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._stock().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return plain(self).detach().clone()

    def _stock(self) -> Tensor:
        return plain(self)

    @property
    def _is_param(self) -> bool:
        """Pass for a parameter with the two parts of torch that refuse any other subclass.

        They are a compiled graph's first run, and ``assert_close`` against a stock parameter.
        """
        asker = sys._getframe(1).f_back
        return asker is not None and asker.f_code.co_name in _STRICT_ABOUT_CLASSES

    @_is_param.setter
    def _is_param(self, _: bool) -> None:
        """``nn.Parameter(tensor)`` detaches a subclass, insists on its class, and sets this."""
        self.__class__ = nn.Parameter  # type: ignore[assignment]


class RoutedParameter(Derived, nn.Parameter):
    """A parameter whose products send their errors through B. Its copies are stock parameters."""

    def __new__(cls, data: Any = None, requires_grad: bool = True, **_: Any) -> Any:
        """Loaders rebuild a parameter by its class. Its module traces the new one when asked."""
        return nn.Parameter(data, requires_grad)

    @property
    def grad(self) -> Tensor | None:
        """Optimizers ask for this many times a step, and the detour through the handler is slow."""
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
# On a GPU, optimizers take their fast path only for the classes on this list.
getattr(sys.modules["torch.optim.optimizer"], "_foreach_supported_types", []).append(
    RoutedParameter
)


def trace_weight(weight: Tensor, holder: Holder) -> Tensor:
    """Route ``weight`` through the holder's B: a parameter in place, anything else as an alias."""
    if isinstance(weight, RoutedParameter) and weight.lineage.holders[0] is holder:
        return weight
    if is_dynamo_compiling() or not isinstance(weight, nn.Parameter):
        weight = plain(weight)
        return _derived(weight.view_as(weight), Lineage((holder,), holder.looks_like_data))
    if type(weight) in (nn.Parameter, RoutedParameter):
        weight.__class__ = RoutedParameter
        vars(weight)["lineage"] = Lineage((holder,), holder.looks_like_data)
    return weight


def untrace_weight(weight: Tensor | None) -> None:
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
