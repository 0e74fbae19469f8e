"""Run an example through a model, and report on the path that its errors take."""

import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.autograd.graph import get_gradient_edge

from torchsal.compat import base_of, own_parameters, running_node
from torchsal.nn.conversion.converting import require_module
from torchsal.nn.conversion.observer import Names, Observer, Origin, Weights
from torchsal.nn.conversion.snapshot import gradient_set_aside, leaves_of, undisturbed
from torchsal.nn.conversion.survey import Site
from torchsal.nn.layers.bare import LAYERS
from torchsal.nn.layers.sharding import is_sharded
from torchsal.nn.report import LayerReport
from torchsal.nn.routing import operations
from torchsal.nn.routing.bypass import is_hand_written
from torchsal.nn.routing.functional import is_routed_node
from torchsal.nn.routing.tensors import RoutedParameter, trace_weight
from torchsal.nn.routing.untraced import numbers_of, plain
from torchsal.nn.routing.usage import refuse_quantised
from torchsal.nn.structures import tensors_in, tensors_within, with_tensors

Status = Literal["feedback", "bypassed", "idle", "unused", "stock"]

_MEANINGS = {
    "feedback": "errors return through B",
    "bypassed": "errors return through W, in a use that is not routed",
    "idle": "it runs, but no error passes through it",
    "unused": "the example does not reach it",
    "stock": "not reciprocal: backpropagation",
}


class Audit(LayerReport[Status]):
    """A mapping from layer name to status, which prints as a table.

    Args:
        statuses: The status of each layer.
        coverage: Of the synapses that errors cross, the share that returns them through B. It is
            kept as the attribute ``coverage``, which is 0 for ``None``, when errors cross none.
    """

    columns = ("status", "meaning")

    def __init__(self, statuses: Mapping[str, Status], coverage: float | None) -> None:
        super().__init__(statuses)
        self.coverage = coverage or 0.0
        # Rounded down, so that only a clean model shows 100%.
        self.footer = f"coverage: {math.floor(1000 * self.coverage) / 1000:.1%}"
        if coverage is None:
            self.footer += ", since autograd sent no error across any weight"

    def cells(self, entry: Status) -> tuple[str, ...]:
        """Format one row of the table.

        Args:
            entry: A layer's status.

        Returns:
            The status and its meaning.
        """
        return entry, _MEANINGS[entry]


def audit(
    model: nn.Module | Callable[..., Any], /, *example_args: Any, **example_kwargs: Any
) -> Audit:
    """Run one example forward and back, and report the path that errors take at each weight.

    The errors start at every tensor in the output, whatever type of object holds them. To run
    something else than ``forward``, pass a method, as in ``audit(model.decode, z)``, or a function
    after the model, as in ``audit(model, lambda: criterion(model.decode(z), x))``.

    Parameters, gradients, buffers and random generators stay as they were. The audit needs the
    memory for a copy of the model's parameters.

    Args:
        model: The model, converted or not, or one of its methods.
        *example_args: The positional arguments of one call. If the first is a function, it is
            called with the others in place of the model, unless only the model can take them.
        **example_kwargs: The call's keyword arguments.

    Returns:
        A mapping from each layer's name to its status, which prints as a table. A status is
        "feedback", "bypassed", "idle" (as a first layer is), "unused" or "stock". The attribute
        ``coverage`` is the share of the crossed synapses that return errors through B, or 0 if no
        error crossed any. A bypass is reported, and never raised.

    Raises:
        TypeError: If ``model`` is neither a module nor a method of one.
        ValueError: If it has lazy layers or weights that were quantised after ``convert``, or if
            none of its outputs needs a gradient.

    Example:
        >>> from torchsal.nn import Reciprocal
        >>> model = nn.Sequential(Reciprocal(4, 3), Reciprocal(3, 3), nn.Linear(3, 2))
        >>> audit(model, torch.ones(1, 4))
        layer  status    meaning
        0      idle      it runs, but no error passes through it
        1      feedback  errors return through B
        2      stock     not reciprocal: backpropagation
        coverage: 60.0%
    """
    model, function, example_args = _model_and_function(model, example_args, example_kwargs)
    with undisturbed(model), _on_stand_ins(model) as stand_in:
        weights = Weights(model)
        args, kwargs = with_tensors(stand_in, (example_args, example_kwargs))
        observer = _BothWays(weights, tensors_within((args, kwargs)))
        for original, copied in stand_in.made.items():  # A model may hold on to the original.
            observer.origins[original] = observer.origin_of(copied)
        for layer, name in weights.names.items():
            for source in layer.sources() if layer.has_feedback else ():
                refuse_quantised(layer, source, name)
            layer.auditor, layer.copies_weight = observer, 0
        with observer:
            output = function(*args, **kwargs)
            output = list(output) if isinstance(output, Iterator) else output
        trained = observer.send_errors(tensors_within(output))
        for name, source in weights.sources():
            # Trained, but in no operation that can be seen, as inside a TorchScript module.
            if source in trained and name not in weights.data and name not in observer.touched:
                observer.transported.add(name)
        # A backward formula has read it, and neither the layer nor a visible product explains that.
        explained = observer.multiplied | observer.fed_back | weights.data
        observer.transported |= observer.read_backward - explained
        return _report(weights, observer)


def _model_and_function(
    model: Any, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> tuple[nn.Module, Callable[..., Any], tuple[Any, ...]]:
    """Return the model, what is to be called, and the positional arguments for that."""
    if inspect.ismethod(model) and isinstance(model.__self__, nn.Module):
        return model.__self__, model, args
    if inspect.isfunction(model) or isinstance(model, partial):
        raise TypeError(
            "audit cannot tell which model a function runs. Pass both, as in "
            "audit(model, function, *arguments)."
        )
    require_module("audit", model)
    if args and (inspect.isroutine(args[0]) or isinstance(args[0], partial)):
        # A solver's forward(f, x) takes a function too, and names each of its arguments.
        is_for_forward = len(args) > 1 and _names_all(model.forward, args, kwargs)
        is_own = getattr(args[0], "__self__", None) in set(model.modules())
        if is_own or not is_for_forward:
            return model, args[0], args[1:]
    return model, model, args


def _names_all(forward: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    """Tell whether ``forward`` requires as many positional arguments as these."""
    parameters = inspect.signature(forward).parameters.values()
    positional = [x for x in parameters if x.kind <= x.POSITIONAL_OR_KEYWORD]
    return sum(x.default is x.empty and x.name not in kwargs for x in positional) == len(args)


class _BothWays(Observer):
    """An observer that also follows the backward pass, into formulas that the model has written."""

    def __init__(self, weights: Weights, inputs: list[Tensor]) -> None:
        #: The weights that such a formula has read.
        self.read_backward: set[str] = set()
        #: The forward pass's products without gradients, which a checkpoint may repeat.
        self._ungraded: set[tuple[Any, ...]] = set()
        layers = {name: layer for name in weights.sites if (layer := weights.layer(name))}
        self._feedbacks = {id(layer.feedback): name for name, layer in layers.items()}
        super().__init__(weights, inputs)

    def send_errors(self, outputs: list[Tensor]) -> set[Tensor]:
        """Run the backward pass from these tensors, and return the leaves that it reaches."""
        if not (outputs := [plain(each) for each in outputs if each.requires_grad]):
            raise ValueError(
                "No output of the model requires a gradient, so there is no error to follow. "
                "Unfreeze the model, or give an example with requires_grad=True."
            )
        for each in outputs:
            self.origin_of(each)  # It may come straight from TorchScript.
        errors, leaves = list(map(torch.ones_like, outputs)), leaves_of(outputs)
        reached: set[Tensor] = set()

        def note(leaf: Tensor) -> None:
            reached.add(leaf)
            leaf.grad = None  # FSDP would add it to the gradients that it is accumulating.

        with ExitStack() as stack:
            for leaf in leaves:
                stack.enter_context(gradient_set_aside(leaf))
                stack.enter_context(leaf.register_post_accumulate_grad_hook(note))
            with self:
                self._backward(outputs, errors, retain_graph=True)
            return reached | {leaf for leaf in leaves if leaf.grad is not None}

    def _backward(self, outputs: Any, *args: Any, **kwargs: Any) -> None:
        # Given tensors, backward would count as one call and run with this mode switched off.
        torch.autograd.backward(list(map(get_gradient_edge, outputs)), *args, **kwargs)

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if func is torch.autograd.backward:  # within a reentrant checkpoint
            with self:
                return self._backward(*args, **kwargs or {})
        return super().__torch_function__(func, types, args, kwargs)

    def after(
        self, name: str, args: Any, kwargs: Any, operands: dict[Any, Origin], outputs: list[Tensor]
    ) -> Origin:
        if _is_in_a_formula():
            self.read_backward.update(*(each.weights for each in operands.values()))
            if operations.kind_of(name) in operations.PRODUCTS:  # It may multiply by B itself.
                found = (self._feedbacks.get(id(base_of(each))) for each in operands)
                self.fed_back.update(filter(None, found))
        return super().after(name, args, kwargs, operands, outputs)

    def crossing(
        self, name: str, crossed: Names, weights: list[Tensor], signals: Any, outputs: list[Tensor]
    ) -> None:
        if torch.is_grad_enabled():
            return super().crossing(name, crossed, weights, signals, outputs)
        use = name, crossed, *(each.stride() for each in weights if each.layout == torch.strided)
        if running_node() is None:
            self._ungraded.add(use)
        elif use in self._ungraded:
            self.multiplied |= crossed
        elif _is_in_a_formula() and not any(each.requires_grad for each in signals):
            is_product = operations.kind_of(name) in operations.PRODUCTS
            self.transported |= crossed if is_product or name in operations.ADJOINTS else Names()
        return None


def _is_in_a_formula() -> bool:
    """Tell whether the backward formula of an ``autograd.Function`` is running, other than ours."""
    node = running_node()
    return is_hand_written(node) and not is_routed_node(node) and not torch.is_grad_enabled()


def _report(weights: Weights, observer: _BothWays) -> Audit:
    statuses: dict[str, Status] = {}
    clean = crossed = 0
    for name, sites in weights.sites.items():
        layer = weights.layer(name)
        size = layer.feedback.numel() if layer else _synapses(sites[0])
        is_transported = name in observer.transported or not sites[0].sources
        is_crossed = is_transported or name in observer.fed_back
        crossed += size * is_crossed
        clean += size * (is_crossed and not is_transported)
        # Any other parameter is a layer only once a product has used it.
        is_layer = name in observer.multiplied or (layer and layer.is_synapse)
        is_layer = is_layer or any(isinstance(site.module, LAYERS) for site in sites)
        if not (is_crossed or (is_layer and name not in weights.vectors)):
            continue
        if layer is None:
            statuses[name] = "stock"
        elif is_crossed:
            statuses[name] = "bypassed" if is_transported else "feedback"
        else:
            statuses[name] = "idle" if name in observer.touched else "unused"
    return Audit(statuses, clean / crossed if crossed else None)


def _synapses(site: Site) -> int:
    if site.sources:
        return max(each.numel() for each in site.sources)
    packed: Any = site.module
    weights = packed.get_weight() if hasattr(packed, "get_weight") else packed.weight()
    return sum(each.numel() for each in tensors_in(weights))


class _StandIns:
    """Copies of tensors, each made once."""

    def __init__(self) -> None:
        self.made: dict[Tensor, Tensor] = {}

    def __call__(self, tensor: Tensor) -> Tensor:
        if is_sharded(tensor):  # FSDP keeps track of its parameters, and would adopt a copy.
            self.made[tensor] = tensor
        elif tensor not in self.made:
            copied = numbers_of(tensor).clone().requires_grad_(tensor.requires_grad)
            if isinstance(tensor, nn.Parameter):
                copied = nn.Parameter(copied, tensor.requires_grad)
            if isinstance(tensor, RoutedParameter):
                copied = trace_weight(copied, tensor.lineage.holders[0])
            self.made[tensor] = copied
        return self.made[tensor]


@contextmanager
def _on_stand_ins(model: nn.Module) -> Iterator[_StandIns]:
    """Copies of the parameters take the gradients and any other change, until the block ends."""
    stand_in = _StandIns()
    tables = [own_parameters(module) for module in model.modules()]
    places = [(table, *item) for table in tables for item in table.items() if item[1] is not None]
    with ExitStack() as stack:
        for table, name, parameter in places:
            table[name] = stand_in(parameter)
            stack.callback(table.__setitem__, name, parameter)
        for parameter in stand_in.made:
            if parameter.requires_grad and parameter.is_leaf:
                stack.enter_context(gradient_set_aside(parameter))
        yield stand_in
