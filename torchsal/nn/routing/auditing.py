"""Run an example through a model, and report on the path that its errors take."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from torchsal.compat import own_buffers, own_parameters
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.finding import every_layer
from torchsal.nn.products.untraced import plain
from torchsal.nn.report import LayerReport
from torchsal.nn.routing.conversion import require_module
from torchsal.nn.routing.observer import Observer, Origin
from torchsal.nn.routing.survey import Site, sites_of
from torchsal.nn.structures import tensors_in, with_tensors
from torchsal.nn.tracing.tensors import RoutedParameter, trace_weight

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
            kept as the attribute ``coverage``.
    """

    columns = ("status", "meaning")

    def __init__(self, statuses: Mapping[str, Status], coverage: float = 1.0) -> None:
        super().__init__(statuses)
        self.coverage = coverage
        # Rounded down, so that only a clean model shows 100%.
        self.footer = f"coverage: {math.floor(1000 * coverage) / 1000:.1%}"

    def cells(self, entry: Status) -> tuple[str, ...]:
        """Format one row of the table.

        Args:
            entry: A layer's status.

        Returns:
            The status and its meaning.
        """
        return entry, _MEANINGS[entry]


def audit(model: nn.Module, /, *example_args: Any, **example_kwargs: Any) -> Audit:
    """Run one example forward and back, and report the path that errors take at each weight.

    Parameters, gradients, buffers and torch's random generators stay as they were. The audit needs
    the memory for a copy of the model.

    Args:
        model: The model, converted or not.
        *example_args: The positional arguments of one call of the model.
        **example_kwargs: Its keyword arguments.

    Returns:
        A mapping from each layer's name to its status, which prints as a table. A status is
        "feedback", "bypassed", "idle" (as a first layer is), "unused" or "stock". The attribute
        ``coverage`` is the share of the crossed synapses that return errors through B.

    Raises:
        TypeError: If ``model`` is no module.
        ValueError: If it has lazy layers, or none of its outputs needs a gradient.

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
    require_module("audit", model)
    if any(is_lazy(tensor) for tensor in chain(model.parameters(), model.buffers())):
        raise ValueError("An audit would initialise the model's lazy layers. Run one batch first.")
    names = {layer: name for name, layer in every_layer(model).items()}
    for layer in names:
        layer.ensure_feedback()
    weights = _weights_by_name(model, names)
    data = {name for name, sites in weights.items() if all(s.looks_like_data for s in sites)}
    vectors = _vectors(model, weights)
    weights, data = weights | vectors, data | set(vectors)
    observer = Observer(names, data, set(vectors))
    devices = {p.device for p in model.parameters() if p.device.type not in ("cpu", "meta")}
    device_type = next((device.type for device in devices), "cuda")
    with (
        torch.random.fork_rng(devices, device_type=device_type),
        torch.inference_mode(False),
        torch.enable_grad(),
        torch.compiler.set_stance("force_eager"),
        _watched_by(observer, names),
        _on_stand_ins(model) as stand_in,
    ):
        for name, sites in weights.items():
            for source in chain.from_iterable(site.sources for site in sites):
                for each in source, stand_in(source):  # a model may hold on to the original
                    known = observer.origins.get(each, Origin()).weights
                    observer.origins[each] = Origin(known | {name})
        args, kwargs = with_tensors(stand_in, (example_args, example_kwargs))
        for each in tensors_in((args, kwargs)):
            observer.origins[each] = Origin(signal=True)
        with observer:
            outputs = [out for out in tensors_in(model(*args, **kwargs)) if out.requires_grad]
            if not outputs:
                raise ValueError(
                    "No output of the model requires a gradient, so there is no error to follow. "
                    "Unfreeze the model, or give an example with requires_grad=True."
                )
            observer.backward(outputs, [torch.ones_like(output) for output in outputs])
        for name, sites in weights.items():
            # Trained, but in no operation that can be seen, as inside TorchScript.
            is_trained = any(stand_in(each).grad is not None for each in sites[0].sources)
            if is_trained and name not in data and name not in observer.touched:
                observer.transported.add(name)
    return _report(weights, observer, data)


def _vectors(model: nn.Module, weights: Mapping[str, list[Site]]) -> dict[str, list[Site]]:
    """The other parameters, which have no B, and may yet be multiplied by."""
    known = {id(each) for site in chain(*weights.values()) for each in site.sources}
    return {
        f"{path}.{name}".lstrip("."): [Site(path, module, name, [parameter])]
        for path, module in model.named_modules()
        for name, parameter in module.named_parameters(recurse=False)
        if id(parameter) not in known
    }


def _weights_by_name(model: nn.Module, names: Mapping[Any, str]) -> dict[str, list[Site]]:
    """The places of each W, under the name of the layer that holds its B, or else its own."""
    sites, weights = list(sites_of(model)), dict[str, list[Site]]()
    held = {id(s.sources[0]): names.get(s.layer) for s in reversed(sites) if s.layer and s.sources}
    for site in sites:
        name = names.get(site.layer.acting_layer()) if site.layer else None
        if name is None and site.sources:
            name = held.setdefault(id(site.sources[0]), site.layer_name)
        weights.setdefault(name or site.layer_name, []).append(site)
    return weights


def _report(weights: Mapping[str, list[Site]], observer: Observer, data: set[str]) -> Audit:
    statuses: dict[str, Status] = {}
    clean = crossed = 0
    for name, sites in weights.items():
        layer = next((site.layer for site in sites if site.layer), None)
        size = layer.feedback.numel() if layer else _synapses(sites[0])
        is_transported = name in observer.transported or not sites[0].sources
        is_crossed = is_transported or name in observer.fed_back
        crossed += size * is_crossed
        clean += size * (is_crossed and not is_transported)
        if name in data and not is_crossed:
            continue
        if layer is None:
            statuses[name] = "stock"
        elif is_crossed:
            statuses[name] = "bypassed" if is_transported else "feedback"
        else:
            statuses[name] = "idle" if name in observer.touched else "unused"
    return Audit(statuses, clean / crossed if crossed else 1.0)


def _synapses(site: Site) -> int:
    if site.sources:
        return max(each.numel() for each in site.sources)
    packed: Any = site.module
    weights = packed.get_weight() if hasattr(packed, "get_weight") else packed.weight()
    return sum(each.numel() for each in tensors_in(weights))


@contextmanager
def _watched_by(observer: Observer, layers: Mapping[ReciprocalLayer, str]) -> Iterator[None]:
    """The layers report to the observer, not to their rules, and forget this pass afterwards."""
    records = {layer: dict(vars(layer)) for layer in layers}
    try:
        for layer in layers:
            vars(layer).update(auditor=observer, watcher=None, copies_weight=0)
        yield
    finally:
        for layer, record in records.items():
            vars(layer).clear()
            vars(layer).update(record)


@contextmanager
def _on_stand_ins(model: nn.Module) -> Iterator[Callable[[Tensor], Tensor]]:
    """Copies take the gradients and the running statistics, until the block ends."""
    made: dict[Tensor, Tensor] = {}

    def stand_in(tensor: Tensor) -> Tensor:
        if tensor not in made:
            copied = plain(tensor).detach().clone().requires_grad_(tensor.requires_grad)
            if isinstance(tensor, nn.Parameter):
                copied = nn.Parameter(copied, tensor.requires_grad)
            is_routed = isinstance(tensor, RoutedParameter)
            made[tensor] = trace_weight(copied, tensor.lineage.holders[0]) if is_routed else copied  # type: ignore[attr-defined]
        return made[tensor]

    tables: list[Any] = [
        table for m in model.modules() for table in (own_parameters(m), own_buffers(m))
    ]
    originals = [dict(table.items()) for table in tables]
    gradients = {each: each.grad for each in model.parameters()}
    # Hooks leave the weights that they compute on their modules.
    computed = [
        (vars(m), k, v)
        for m in model.modules()
        for k, v in vars(m).items()
        if isinstance(v, Tensor)
    ]

    def install(contents: list[dict[str, Any]]) -> None:
        for table, content in zip(tables, contents, strict=True):
            for name, tensor in content.items():
                table[name] = tensor

    try:
        install(with_tensors(stand_in, originals))
        for parameter in gradients:
            parameter.grad = None
        yield stand_in
    finally:
        install(originals)
        for parameter, gradient in gradients.items():
            parameter.grad = gradient
        for attributes, key, value in computed:
            attributes[key] = value
