"""Watch a forward pass, and find the products that would send errors through W and not B.

It keeps its own record of the weights (``origins.py``), so it finds what the tracer has missed.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.compiler import is_compiling
from torch.func import debug_unwrap
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from torchsal.compat import base_of, never_compiled_alone
from torchsal.nn.conversion.naming import Weights
from torchsal.nn.conversion.origins import (
    Names,
    Operand,
    Origin,
    after_a_product,
    after_another_operation,
    sample_matrices,
    union,
)
from torchsal.nn.routing import operations
from torchsal.nn.routing.recurrent import takes_packed
from torchsal.nn.routing.second_order import is_routed_node
from torchsal.nn.routing.untraced import tensors_among

# Noise and positions are data, although no tensor of the input goes into them.
_MAKE_DATA = ("rand", "randn", "randint", "randperm", "normal", "multinomial", "arange")


class Observer(TorchFunctionMode):
    """Follows each operation of one pass, while the layers tell it which products they route.

    It changes no result, and keeps no tensor alive.

    Args:
        weights: The weights to follow.
        inputs: The model's inputs.
        on_bypass: Called with a product's result and the names of weights, if an error at that
            result would cross those weights.
    """

    def __init__(
        self,
        weights: Weights,
        inputs: Iterable[Tensor],
        on_bypass: Callable[[Tensor, Names], None],
    ) -> None:
        super().__init__()
        self.origins = WeakIdKeyDictionary()
        #: The names of the weights that any operation has used.
        self.touched: set[str] = set()
        self._weights, self._on_bypass = weights, on_bypass
        #: The weights whose product is the present operation, and has been routed.
        self._routed: set[str] = set()
        #: Under this key, an autograd node's metadata holds the origin of its result.
        self._key = object()
        self._record(list(inputs), Origin(signal=True))
        for name, source in weights.sources():
            self.add_weight(name, source)

    def add_weight(self, name: str, source: Tensor) -> None:
        """Record that a parameter is the weight of this name, or an ingredient of it."""
        self.origins[source] = Origin(self.origins.get(source, Origin()).weights | {name})

    def routed(self, layer: Any, output: Tensor) -> None:
        """Record that the error at a product's output returns through this layer's B."""
        if name := self._weights.names.get(layer):
            self._routed.add(name)

    @never_compiled_alone
    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if is_compiling() or (name := operations.name_of(func)) is None:
            return func(*args, **kwargs)
        given = args[:1] if name in operations.LIKE_ANOTHER else (*args, *kwargs.values())
        # Before the call, which may change an operand in place.
        operands = [Operand(each, self.origin_of(each)) for each in tensors_among(given)]
        self._routed = set()
        result = func(*args, **kwargs)
        self.touched.update(*(each.origin.weights for each in operands))
        outputs = [args[0]] if name == "setitem" else tensors_among([result])
        if not outputs or any(each.is_nested for each in (*outputs, *tensors_among(given))):
            self._record(outputs, Origin(signal=True))
        else:
            self._record(outputs, self._after(name, args, kwargs, operands, outputs))
        return result

    def origin_of(self, tensor: Tensor) -> Origin:
        """Return what a tensor was made of. If that was not seen, its autograd graph tells."""
        tensor = debug_unwrap(tensor)  # as vmap hands it to a function
        # A layer takes its W as an alias, which is made by no operation.
        base = base_of(tensor)
        known = self.origins.get(tensor) or self.origins.get(base)
        # FSDP brings parameters of its own into a pass.
        is_new = isinstance(base, nn.Parameter) and not self.origins.get(base, Origin()).weights
        if is_new and (names := Names(self._weights.names_of(base))):
            known = self.origins[base] = Origin(names)
        if known is None and tensor.grad_fn is not None:
            known = self.origins[tensor] = self._origin_from_graph(tensor)
        return known or Origin()

    def _record(self, outputs: list[Tensor], origin: Origin) -> None:
        for output in map(debug_unwrap, outputs):
            if not isinstance(output, nn.Parameter):
                is_scalar = not output.is_nested and output.numel() < 2
                own = (
                    Origin(signal=origin.signal, is_fixed=origin.is_fixed) if is_scalar else origin
                )
                self.origins[output] = own
                node: Any = output.grad_fn if torch.is_grad_enabled() else None
                if node is not None:
                    node.metadata[self._key] = own

    def _after(
        self, name: str, args: Any, kwargs: Any, operands: list[Operand], outputs: list[Tensor]
    ) -> Origin:
        if name in _MAKE_DATA:
            return Origin(signal=True)
        if name in operations.LOOK_UPS:
            return after_a_product(name, union(x.origin.weights for x in operands), operands)
        if name == "mul" and len(operands) == 2:
            self._note_outer_product(operands, outputs[0])
        by_id = {id(each.tensor): each for each in operands}
        tensors = tensors_among(operations.factors_of(name, args, kwargs))
        if len(factors := [by_id[id(x)] for x in tensors if id(x) in by_id]) > 1:
            crossed = self._note_product(name, args, kwargs, factors, outputs)
            if crossed is not None:
                return after_a_product(name, crossed, operands, next(iter(args), None))
        weights = self._weights
        return after_another_operation(name, operands, outputs[0], weights.data, weights.vectors)

    def _note_product(
        self, name: str, args: Any, kwargs: Any, factors: list[Operand], outputs: list[Tensor]
    ) -> Names | None:
        """If this is a product, note the way that an error would take, and return its weights."""
        weights, crossed = self._weights_among(name, args, kwargs, factors)
        signals = [x.tensor for x in factors if not any(x.tensor is each for each in weights)]
        is_linear = name in operations.PRODUCTS
        if not is_linear:
            signals = [each for each in signals if each.ndim > 1]
        # A vector is a gain or a bias, unless it is all that a product multiplies by.
        crossed = crossed - self._weights.vectors or (crossed if is_linear else Names())
        if name in operations.RECURRENT_CELLS or name in operations.RECURRENT_LAYERS:
            crossed -= self._unreached(name, args)
        self._note_crossing(name, crossed, signals, outputs)
        return crossed if signals and (is_linear or weights) else None

    def _note_crossing(
        self, name: str, crossed: Names, signals: list[Tensor], outputs: list[Tensor]
    ) -> None:
        if name in operations.RECURRENT_LAYERS or any(map(_needs_error, signals)):
            for output in outputs:
                self._report(output, crossed - self._routed)

    def _unreached(self, name: str, args: Any) -> Names:
        """The weights of a recurrent operation whose own input needs no error."""
        if name in operations.RECURRENT_CELLS:
            pairs = [(args[0], args[2]), (tensors_among([args[1]])[0], args[3])]
        else:
            pairs = [(args[0], first) for first in _first_layer_weights(args)]
        return union(self.origin_of(w).weights for x, w in pairs if not _needs_error(x))

    def _note_outer_product(self, factors: list[Operand], output: Tensor) -> None:
        for weight, signal in factors, factors[::-1]:
            is_signal = signal.origin.signal and _needs_error(signal.tensor)
            is_weight = weight.origin.weights and not weight.origin.signal
            if is_weight and is_signal and operations.fans_out(signal.tensor, weight.tensor):
                names, size = weight.origin.weights, weight.tensor.numel()
                folded = {name for name in names if self._weights.can_fill(name, size)}
                self._report(output, ((names - self._weights.data) | folded) - self._routed)

    def _weights_among(
        self, name: str, args: Any, kwargs: Any, factors: list[Operand]
    ) -> tuple[list[Tensor], Names]:
        """Return the factors that act as weights, and the names of the weights in them."""
        if name in operations.WEIGHT_POSITIONS:
            named = operations.named_weight(name, args, kwargs)
            own = next((each.origin for each in factors if each.tensor is named), Origin())
            return [named], own.as_a_named_weight
        pure = [each for each in factors if each.origin.weights and not each.origin.signal]
        chosen = [each for each in pure if not each.origin.weights <= self._weights.data] or pure
        if not chosen and name in operations.MATRIX_PRODUCTS and factors[-1].origin.weights:
            chosen = factors[-1:]  # a weight that a signal has scaled or shifted
        if chosen:
            return [each.tensor for each in chosen], union(x.origin.weights for x in chosen)
        if name in operations.PRODUCTS and any(each.origin.varies for each in factors):
            chosen = [each for each in factors if each.origin.is_fixed and each.origin.mixed]
            chosen = chosen or sample_matrices(name, factors, next(iter(args), None))
        return [each.tensor for each in chosen], union(x.origin.mixed for x in chosen)

    def _origin_from_graph(self, tensor: Tensor) -> Origin:
        """Follow the nodes that no visible operation has made, such as those of TorchScript."""
        last: Any = tensor.grad_fn
        pending = [last]
        while pending:
            node = pending[-1]
            sources = [each for each, _ in node.next_functions if each is not None]
            if self._key in node.metadata:
                pending.pop()
            elif is_routed_node(node):
                node.metadata[self._key] = Origin(signal=True)
            elif unknown := [each for each in sources if self._key not in each.metadata]:
                pending += unknown
            else:
                origins = [each.metadata[self._key] for each in sources]
                node.metadata[self._key] = self._origin_of_node(node, origins, tensor)
        return last.metadata[self._key]

    def _origin_of_node(self, node: Any, sources: list[Origin], output: Tensor) -> Origin:
        if hasattr(node, "variable"):
            is_input = not isinstance(node.variable, nn.Parameter)
            return self.origins.get(node.variable, Origin(signal=is_input))
        weights = union(each.weights for each in sources if not each.signal)
        meets_a_signal = any(each.signal for each in sources)
        is_product = operations.is_product_node(node.name())
        if is_product and meets_a_signal:
            self._report(output, weights - self._weights.data)
        is_rearranged = len(sources) == 1 and not (is_product or meets_a_signal)
        return Origin(weights) if is_rearranged else Origin(signal=True)

    def _report(self, output: Tensor, names: Names) -> None:
        if names and _needs_error(output):
            self._on_bypass(debug_unwrap(output), names)


def on_error(output: Tensor, action: Callable[[], object]) -> None:
    """Call ``action`` whenever an error reaches ``output``, if one can."""

    def hook(_: Tensor) -> None:
        action()

    if output.requires_grad:
        # A view that is changed in place later loses its hooks.
        base = base_of(output)
        (base if base.requires_grad else output).register_hook(hook)


def _needs_error(tensor: Tensor) -> bool:
    return debug_unwrap(tensor).requires_grad


def _first_layer_weights(args: Any) -> list[Tensor]:
    parameters, _, layers, _, _, both_ways = args[2 + takes_packed(args) :][:6]
    share = len(parameters) // (layers * (1 + both_ways))
    return parameters[: share * (1 + both_ways) : share]
