"""Watch one pass, and see which weights its errors cross and whether they return through B.

It keeps its own record of the weights, so that it also finds products that routing has missed.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsal.compat import base_of
from torchsal.nn.products.recurrent import takes_packed
from torchsal.nn.structures import tensors_in
from torchsal.nn.tracing import operations

_RANDOM = ("rand", "randn", "randint", "randperm", "normal", "multinomial")


class Origin(NamedTuple):
    """Of a tensor: the weights that it was made of, by name, and whether a signal went into it."""

    weights: frozenset[str] = frozenset()
    signal: bool = False
    #: Whether it is a product's result, which counts as a weight only where it is passed as one.
    is_product: bool = False


class Observer(TorchFunctionMode):
    """Follows each operation of one pass, while the layers tell it which products they route.

    Args:
        names: The name of each layer.
        data: The names of the parameters that look like data.
        vectors: The names of the parameters that have no B because of their shape.
    """

    def __init__(self, names: dict[Any, str], data: set[str], vectors: set[str]) -> None:
        super().__init__()
        self.origins: dict[Tensor, Origin] = {}
        self.touched: set[str] = set()
        self.fed_back: set[str] = set()
        self.transported: set[str] = set()
        self._names, self._data, self._vectors = names, data, vectors
        self._routed: set[str] = set()
        self._is_backward = False
        #: The layers whose own backward formula is running, which multiplies by B.
        self._running: list[str] = []

    def routed(self, layer: Any, output: Tensor) -> None:
        """Record that the error at a product's output returns through this layer's B."""
        if name := self._names.get(layer):
            self._routed.add(name)
            self._on_error(output, self.fed_back, {name})
            if node := base_of(output).grad_fn:
                node.register_prehook(lambda _: self._running.append(name))
                node.register_hook(lambda *_: self._running.remove(name))

    def backward(self, outputs: Any, *args: Any, **kwargs: Any) -> None:
        """Run ``torch.autograd.backward``, and follow the operations in it too."""
        # Given tensors, backward would count as one call and run with this mode switched off.
        edges = [torch.autograd.graph.get_gradient_edge(output) for output in outputs]
        self._is_backward = True
        torch.autograd.backward(edges, *args, **kwargs)

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func is torch.autograd.backward:  # within a reentrant checkpoint
            with self:
                return self.backward(*args, **kwargs)
        self._routed, name = set(), operations.name_of(func)
        if name and args and isinstance(args[0], Tensor) and operations.is_in_place(func):
            self.origins[args[0]] = self._origin(args[0])  # before it gains a history
        result = func(*args, **kwargs)
        if name is not None:
            outputs = [args[0]] if name == "setitem" else list(tensors_in(result))
            origin = self._origin_of_result(name, args, kwargs, outputs)
            for output in outputs:
                if not isinstance(output, torch.nn.Parameter):
                    is_matrix = output.numel() > 1
                    self.origins[output] = origin if is_matrix else Origin(signal=origin.signal)
        return result

    def _origin(self, tensor: Tensor) -> Origin:
        # A layer takes its W as an alias, which is made by no operation.
        known = self.origins.get(tensor) or self.origins.get(base_of(tensor))
        return known or Origin(signal=tensor.requires_grad and not tensor.is_leaf)

    def _origin_of_result(self, name: str, args: Any, kwargs: Any, outputs: list[Tensor]) -> Origin:
        given = args[:1] if name in operations.LIKE_ANOTHER else (args, kwargs)
        origins = [self._origin(each) for each in tensors_in(given)]
        self.touched.update(*(each.weights for each in origins))
        if name in _RANDOM or name in operations.LOOK_UPS:
            return Origin(signal=True)
        if (crossed := self._note_product(name, args, kwargs, outputs)) is not None:
            is_layer = name in operations.WEIGHT_POSITIONS or name not in operations.PRODUCTS
            return Origin(frozenset(() if is_layer else crossed), True, True)
        weights = frozenset[str]().union(*(each.weights for each in origins if not each.signal))
        if name in operations.SELECTIONS and len(origins) > 1 and origins[0].signal:
            return Origin(signal=True)
        if name in operations.SELECTIONS and weights and len(origins) > 1:  # experts, or a look-up
            if args[0].ndim == 2 and outputs[0].ndim > 2:
                return Origin(signal=True)
            return Origin(weights, args[0].ndim == 2 and weights <= self._data)
        if not any(each.signal for each in origins):
            return Origin(weights)
        # A weight that a signal has scaled or shifted may yet be multiplied by.
        if name in operations.RESHAPES | operations.TRANSPOSES or name == "mul":
            weights = weights.union(*(each.weights for each in origins))
        elif name in operations.MODULATIONS:
            size = outputs[0].numel() if outputs else 0
            same = [o for x, o in zip(tensors_in(given), origins, strict=True) if x.numel() == size]
            weights = weights.union(
                *(o.weights for o in same if not o.is_product and name != "add")
            )
        else:
            weights = frozenset()
        is_product = name not in operations.MODULATIONS - {"mul"} and any(
            each.is_product and each.weights for each in origins
        )
        return Origin(weights - self._data, True, is_product)

    def _note_product(
        self, name: str, args: Any, kwargs: Any, outputs: list[Tensor]
    ) -> set[str] | None:
        """If this is a product, note the way that an error would take, and return its weights."""
        factors = list(tensors_in(operations.factors_of(name, args, kwargs)))
        if name == "mul" and len(both := list(tensors_in(args))) == 2:
            self._note_outer_product(both, outputs[0])
        if len(factors) < 2 or not outputs:
            return None
        weights = self._weights_among(name, args, kwargs, factors)
        signals = [each for each in factors if not any(each is weight for weight in weights)]
        is_linear = name in operations.PRODUCTS
        if not is_linear:
            signals = [each for each in signals if each.ndim > 1]
        crossed = set[str]().union(*(self._origin(each).weights for each in weights))
        # A vector is a gain or a bias, unless it is all that a product multiplies by.
        crossed = crossed - self._vectors or (crossed if is_linear else set())
        if self._is_backward and not torch.is_grad_enabled():
            # A signal that needs a gradient belongs to a forward pass that a checkpoint repeats.
            is_error = signals and not any(each.requires_grad for each in signals)
            if is_linear and is_error and not self._running:
                self.transported |= crossed  # by an autograd.Function of the model's own
        elif name in operations.RECURRENT_LAYERS or any(each.requires_grad for each in signals):
            if name in operations.RECURRENT_CELLS or name in operations.RECURRENT_LAYERS:
                crossed -= self._unreached(name, args)
            for output in outputs:
                self._on_error(output, self.transported, crossed - self._routed)
        return crossed if signals and (is_linear or weights) else None

    def _unreached(self, name: str, args: Any) -> set[str]:
        """The weights of a recurrent operation whose own input needs no error."""
        if name in operations.RECURRENT_CELLS:
            pairs = [(args[0], args[2]), (next(tensors_in(args[1])), args[3])]
        else:
            pairs = [(args[0], first) for first in _first_layer_weights(args)]
        return set[str]().union(*(self._origin(w).weights for x, w in pairs if not x.requires_grad))

    def _note_outer_product(self, factors: list[Tensor], output: Tensor) -> None:
        for weight, signal in factors, factors[::-1]:
            own = self._origin(weight)
            is_signal = self._origin(signal).signal and signal.requires_grad
            if not own.signal and is_signal and operations.fans_out(signal, weight):
                self._on_error(output, self.transported, own.weights - self._data - self._routed)

    def _weights_among(
        self, name: str, args: Any, kwargs: Any, factors: list[Tensor]
    ) -> list[Tensor]:
        if name in operations.WEIGHT_POSITIONS:
            return [operations.named_weight(name, args, kwargs)]
        origins = [(each, self._origin(each)) for each in factors]
        pure = [(each, own) for each, own in origins if own.weights and not own.signal]
        if true := [each for each, own in pure if not own.weights <= self._data]:
            return true
        last = origins[-1][1]
        if not pure and name in operations.MATRIX_PRODUCTS and last.weights and not last.is_product:
            return factors[-1:]
        return [each for each, _ in pure]

    @staticmethod
    def _on_error(output: Tensor, record: set[str], names: Iterable[str]) -> None:
        if names and output.requires_grad:
            # A view that is changed in place later loses its hooks.
            base_of(output).register_hook(lambda _: record.update(names))


def _first_layer_weights(args: Any) -> list[Tensor]:
    parameters, _, layers, _, _, both_ways = args[2 + takes_packed(args) :][:6]
    share = len(parameters) // (layers * (1 + both_ways))
    return parameters[: share * (1 + both_ways) : share]
