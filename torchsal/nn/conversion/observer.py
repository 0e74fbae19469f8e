"""Watch a forward pass, and find the products that send errors through W and not B.

This is the audit's check on routing. It shares the table of operations with the tracer, and no
state: it sees every operation through a torch function mode, knows the model's inputs, and keeps
its own record of which weights went into each tensor.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.func import debug_unwrap
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from torchsal.compat import base_of, never_compiled_alone
from torchsal.nn.conversion.survey import Site, sites_of
from torchsal.nn.layers.computed import sources_of
from torchsal.nn.layers.finding import every_layer, unrouted_parameters, weight_name
from torchsal.nn.routing import operations
from torchsal.nn.routing.bypass import on_error
from torchsal.nn.routing.functional import is_routed_node
from torchsal.nn.routing.operations import Kind
from torchsal.nn.routing.untraced import is_parameter, tensors_among

Names = frozenset[str]

# Noise and positions are data, although no tensor of the input goes into them.
_MAKE_DATA = ("rand", "randn", "randint", "randperm", "normal", "multinomial", "arange")


class Weights:
    """All of a model's parameters that a product might multiply by.

    Args:
        model: The model.

    Attributes:
        names: The name of each layer, and of each other parameter that is traced.
        sites: The places of each W, under the name of the layer that holds its B, or else its own.
        vectors: The names of the parameters that have no B because of their shape.
        data: Those names, and the names of the tables.
    """

    def __init__(self, model: nn.Module) -> None:
        self.names: dict[Any, str] = {x: name for name, x in every_layer(model).items()}
        self.sites: dict[str, list[Site]] = {}
        sites = list(sites_of(model))
        routed = [site for site in reversed(sites) if site.layer and site.sources]
        held = {id(site.sources[0]): self.names.get(site.layer) for site in routed}
        for site in sites:
            name = self.names.get(site.layer.acting_layer()) if site.layer else None
            if name is None and site.sources:
                name = held.setdefault(id(site.sources[0]), site.layer_name)
            self.sites.setdefault(name or site.layer_name, []).append(site)
        data = [name for name, own in self.sites.items() if all(x.is_table for x in own)]

        known = {id(source) for _, source in self.sources()}
        vectors = {
            weight_name(at, name): [Site(at, module, name, [parameter])]
            for at, module in model.named_modules()
            for name, parameter in module.named_parameters(recurse=False)
            if id(parameter) not in known
        }
        self.vectors = frozenset(vectors.keys() - self.sites.keys())
        self.sites = self.sites | {name: vectors[name] for name in vectors if name in self.vectors}
        self.data = self.vectors.union(data)
        self.names |= {each: name for name, each in unrouted_parameters(model).items()}

    def sources(self) -> Iterator[tuple[str, Tensor]]:
        """Yield each parameter, with the name of the weight that it is or goes into."""
        for name, sites in self.sites.items():
            for source in chain.from_iterable(site.sources for site in sites):
                yield name, source

    def names_of(self, parameter: Tensor) -> Iterator[str]:
        """Yield the names of the weights that a parameter goes into now. FSDP swaps them."""
        for name, sites in self.sites.items():
            if any(x is parameter for site in sites for x in sources_of(site.module, site.name)):
                yield name

    def layer(self, name: str) -> Any:
        """Return the layer that holds the B of the weight with this name, or ``None``."""
        return next((site.layer.acting_layer() for site in self.sites[name] if site.layer), None)


class Origin(NamedTuple):
    """Which weights went into a tensor."""

    #: The tensor is a function of these. A signal has at most scaled or shifted it.
    weights: Names = Names()
    #: These went into it through a product or with a signal. It may be an activity or a new weight.
    mixed: Names = Names()
    #: It is the output of these layers, and the same for any input.
    generated: Names = Names()
    #: Whether it stems from a product, or from the model's input.
    is_signal: bool = False
    #: Whether it depends on that input.
    varies: bool = False
    #: If it is ``signal * weight``, that weight's names, and the dimensions along which it varies.
    gains: tuple[Names, list[int]] | None = None


_INPUT = Origin(is_signal=True, varies=True)


class Observer(TorchFunctionMode):
    """Follows each operation of one pass, while the layers tell it which products they route.

    It changes no result, and keeps no tensor alive.

    Args:
        weights: The weights to follow.
        inputs: The model's inputs.

    Attributes:
        origins: The ``Origin`` of each tensor.
        touched: The names of the weights that any operation has used.
        multiplied: Those that were the weight of a product.
        fed_back: Those through whose B an error has returned.
        transported: Those that an error has crossed.
    """

    def __init__(self, weights: Weights, inputs: Iterable[Tensor]) -> None:
        super().__init__()
        self.weights, self.origins = weights, WeakIdKeyDictionary()
        self.touched: set[str] = set()
        self.multiplied: set[str] = set()
        self.fed_back: set[str] = set()
        self.transported: set[str] = set()
        #: The weights whose product is the present operation, and has been routed.
        self._routed: set[str] = set()
        #: Under this key, an autograd node's metadata holds the origin of its result.
        self._key = object()
        self._record(list(inputs), _INPUT)
        for name, source in weights.sources():
            self.origins[source] = Origin(self.origins.get(source, Origin()).weights | {name})

    def routed(self, layer: Any, output: Tensor) -> None:
        """Record that the error at a product's output returns through this layer's B."""
        if name := self.weights.names.get(layer):
            self._routed.add(name)
            self.multiplied.add(name)
            self.touched.add(name)
            on_error(debug_unwrap(output), lambda: self.fed_back.add(name))

    def bypassed(self, layer: Any) -> None:
        """Record that the tracer has found an error crossing this layer's W."""
        if name := self.weights.names.get(layer):
            self.transported.add(name)

    @never_compiled_alone
    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if (name := operations.name_of(func)) is None:
            return func(*args, **kwargs)
        given = args[:1] if name in operations.LIKE_ANOTHER else (*args, *kwargs.values())
        # Before the call, which may change an operand in place.
        operands = {each: self.origin_of(each) for each in tensors_among(given)}
        self._routed = set()
        result = func(*args, **kwargs)
        self.touched.update(*(each.weights for each in operands.values()))
        outputs = [args[0]] if name == "setitem" else tensors_among([result])
        if name in _MAKE_DATA or any(each.is_nested for each in (*outputs, *operands)):
            self._record(outputs, _INPUT)
        elif outputs:
            self._record(outputs, self.after(name, args, kwargs, operands, outputs))
        return result

    def origin_of(self, tensor: Tensor) -> Origin:
        """Return what a tensor was made of. If that was not seen, its autograd graph tells."""
        tensor = debug_unwrap(tensor)  # as vmap hands it to a function
        base = base_of(tensor)  # A layer takes its W as an alias, which is made by no operation.
        known = self.origins.get(tensor) or self.origins.get(base)
        # FSDP brings parameters of its own into a pass.
        is_new = is_parameter(base) and not self.origins.get(base, Origin()).weights
        if is_new and (names := Names(self.weights.names_of(base))):
            known = self.origins[base] = Origin(names)
        if known is None and tensor.grad_fn is not None:
            known = self.origins[tensor] = self._origin_from_graph(tensor)
        return known or Origin()

    def after(
        self, name: str, args: Any, kwargs: Any, operands: dict[Any, Origin], outputs: list[Tensor]
    ) -> Origin:
        """Note the way that an error would take through an operation, and describe its result."""
        kind, varies = operations.kind_of(name), any(x.varies for x in operands.values())
        factors = [each for each in operations.factors_of(name, args, kwargs) if each in operands]
        if len(factors) > 1:
            weights, crossed = self._weights_among(name, args, kwargs, factors, operands)
            signals = [x for x in factors if not any(x is each for each in weights)]
            if kind == Kind.UNKNOWN:  # A vector is a gain or a step there.
                signals, crossed = (
                    [x for x in signals if x.ndim > 1],
                    crossed - self.weights.vectors,
                )
            if any(operations.only_scales(name, args, factors, each) for each in weights):
                crossed -= self.weights.vectors
            if self._routed or (signals and (weights or kind != Kind.UNKNOWN)):
                if kind in operations.RECURRENCES:
                    crossed -= self._unreached(kind, args)
                self.crossing(name, crossed, weights, signals, outputs)
                if kind == Kind.PRODUCT:
                    return Origin(mixed=crossed, is_signal=True, varies=varies)
                # The tracer alone follows an output that varies into a hypernetwork.
                return _INPUT if varies else Origin(generated=crossed, is_signal=True)
        first = next(iter(operands), outputs[0])
        gains = operands[first].gains if operands else None
        if (
            gains
            and kind == Kind.SUM
            and not set(operations.summed_dims(args, kwargs)).isdisjoint(gains[1])
        ):
            self.multiplied |= gains[0]
            self._report(outputs[0], gains[0] - self._routed)
            return Origin(mixed=gains[0], is_signal=True, varies=varies)
        if name in operations.DIAGONALS:
            return Origin(is_signal=any(x.is_signal for x in operands.values()), varies=varies)
        origin = self._after_another_operation(kind, operands, outputs[0])
        if name in operations.MULTIPLICATIONS and len(operands) == 2:
            return origin._replace(gains=self._gains(operands, outputs[0]))
        if gains and kind in (Kind.SCALE, Kind.RESHAPE) and len(operands) == 1:
            dims = operations.regrouped_dims(gains[1], first.shape, outputs[0].shape)
            return origin._replace(gains=(gains[0], dims))
        if gains and kind == Kind.TRANSPOSE:
            dims = operations.transposed_dims(gains[1], first, outputs[0])
            return origin._replace(gains=(gains[0], dims))
        return origin._replace(gains=gains) if kind == Kind.DROPOUT else origin

    def crossing(
        self, name: str, crossed: Names, weights: list[Tensor], signals: Any, outputs: list[Tensor]
    ) -> None:
        """Note a product of the weights that are named in ``crossed`` with these signals."""
        self.multiplied |= crossed if torch.is_grad_enabled() else Names()
        if operations.kind_of(name) == Kind.RECURRENT or any(map(_needs_error, signals)):
            for output in outputs:
                self._report(output, crossed - self._routed)

    def _weights_among(
        self, name: str, args: Any, kwargs: Any, factors: list[Tensor], origins: dict[Any, Origin]
    ) -> tuple[list[Tensor], Names]:
        """Return the factors that act as weights, and the names of the weights in them."""
        if (named := operations.named_weights(name, args, kwargs)) is not None:
            crossed = _union(origins[x].weights | origins[x].mixed for x in named)
            if any(origins[x].varies for x in factors):
                crossed |= _union(origins[x].generated for x in named)
            return named, crossed - self.weights.vectors or crossed
        pure = [x for x in factors if origins[x].weights and not origins[x].is_signal]
        chosen = [x for x in pure if not origins[x].weights <= self.weights.data] or pure
        if self._routed:  # What else was a weight has served as the signal, as tokens may.
            chosen = [x for x in chosen if origins[x].weights & self._routed]
        if chosen or not any(origins[x].varies for x in factors):
            crossed = _union(origins[x].weights for x in chosen)
            return chosen, crossed - self.weights.vectors or crossed
        if operations.kind_of(name) == Kind.PRODUCT:
            chosen = [x for x in factors if origins[x].mixed and not origins[x].varies]
        return chosen, _union(origins[x].mixed for x in chosen)

    def _unreached(self, kind: str, args: Any) -> Names:
        """Return the weights of a recurrent operation whose own input needs no error."""
        if kind == Kind.CELL:
            pairs = [(args[0], args[2]), (tensors_among([args[1]])[0], args[3])]
        else:
            parameters, _, layers, _, _, both_ways = args[2 + operations.takes_packed(args) :][:6]
            share = len(parameters) // (layers * (1 + both_ways))
            pairs = [(args[0], first) for first in parameters[: share * (1 + both_ways) : share]]
        return _union(self.origin_of(w).weights for x, w in pairs if not _needs_error(x))

    def _gains(self, factors: dict[Any, Origin], output: Tensor) -> tuple[Names, list[int]] | None:
        """Note a multiplication that fans out, or describe one that a sum would make a product."""
        for weight, signal in list(factors), list(factors)[::-1]:
            names, other = factors[weight].weights, factors[signal]
            is_signal = _needs_error(signal) and (other.is_signal or not other.weights)
            if not names or factors[weight].is_signal or not is_signal:
                continue
            if matrices := names - self.weights.vectors:
                if operations.fans_out(signal, weight):
                    self.multiplied |= matrices
                    self._report(output, matrices - self._routed)
                    return None
                return matrices, operations.varying_dims(weight)
            if is_parameter(base_of(weight)):  # a vector, and no function of one
                return names, [dim for dim in operations.varying_dims(weight) if dim == -1]
        return None

    def _after_another_operation(
        self, kind: str, operands: dict[Any, Origin], result: Tensor
    ) -> Origin:
        origins, varies = list(operands.values()), any(x.varies for x in operands.values())
        if kind == Kind.LOOK_UP or (kind == Kind.SELECT and self._looks_up(operands, result)):
            return Origin(is_signal=True, varies=varies)
        if kind == Kind.SELECT and origins[0].weights and not origins[0].is_signal:
            return Origin(origins[0].weights)  # Experts are picked.
        # An operand that is broadcast against one of the result's size is only a gain or a shift.
        body = [origin for each, origin in operands.items() if each.numel() >= result.numel()]
        body = body if body and kind not in operations.MOVES else origins
        weights = _union(each.weights for each in body)
        # A single number that depends on the input, such as a scale, leaves a weight what it is.
        if not any(
            x.is_signal and not (weights and each.numel() == 1) for each, x in operands.items()
        ):
            return Origin(weights or _union(x.weights for x in origins) - self.weights.vectors)
        weights, mixed = weights - self.weights.data, _union(each.mixed for each in body)
        generated = Names() if varies else _union(each.generated for each in body)
        if kind in (*operations.SAME_ORDER, Kind.TRANSPOSE, *operations.MODULATIONS):
            return Origin(weights, mixed, generated, True, varies)
        return Origin(Names(), mixed | weights, generated, True, varies)

    def _looks_up(self, operands: dict[Any, Origin], result: Tensor) -> bool:
        (table, origin), *indices = operands.items()
        is_table = result.ndim > 2 or origin.weights <= self.weights.data
        return bool(indices and origin.weights) and table.ndim == 2 and is_table

    def _record(self, outputs: list[Tensor], origin: Origin) -> None:
        for output in map(debug_unwrap, outputs):
            if not is_parameter(output):
                is_scalar = not output.is_nested and output.numel() < 2
                own = origin._replace(weights=Names(), mixed=Names()) if is_scalar else origin
                self.origins[output] = own
                node: Any = output.grad_fn if torch.is_grad_enabled() else None
                if node is not None:
                    node.metadata[self._key] = own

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
                node.metadata[self._key] = _INPUT
            elif unknown := [each for each in sources if self._key not in each.metadata]:
                pending += unknown
            else:
                origins = [each.metadata[self._key] for each in sources]
                node.metadata[self._key] = self._origin_of_node(node, origins, tensor)
        return last.metadata[self._key]

    def _origin_of_node(self, node: Any, sources: list[Origin], output: Tensor) -> Origin:
        if hasattr(node, "variable"):
            return self.origins.get(
                node.variable, Origin() if is_parameter(node.variable) else _INPUT
            )
        weights = _union(each.weights for each in sources if not each.is_signal)
        meets_a_signal = any(each.is_signal for each in sources)
        is_product = operations.is_product_node(node.name())
        if is_product and meets_a_signal:
            self._report(output, weights - self.weights.data)
        is_rearranged = len(sources) == 1 and not (is_product or meets_a_signal)
        return Origin(weights) if is_rearranged else _INPUT

    def _report(self, output: Tensor, names: Names) -> None:
        if names:
            on_error(debug_unwrap(output), lambda: self.transported.update(names))


def _union(names: Iterable[Names]) -> Names:
    return Names().union(*names)


def _needs_error(tensor: Tensor) -> bool:
    return debug_unwrap(tensor).requires_grad
