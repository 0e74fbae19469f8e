"""Run an example through a model and watch the path that its errors take."""

import copy
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.overrides import TorchFunctionMode

from torchsal.nn.layers.base import ReciprocalLayer, named_layers
from torchsal.nn.report import LayerReport
from torchsal.nn.routing import classes
from torchsal.nn.routing.conversion import require_module

Status = Literal["feedback", "bypassed", "idle", "unused", "stock"]

_MEANINGS = {
    "feedback": "errors return through B",
    "bypassed": "errors return through W, which is used outside the layer",
    "idle": "it runs, but no error passes through it",
    "unused": "the example does not reach it",
    "stock": "not reciprocal: backpropagation",
}
#: W with a constant mask or noise is still W.
_MASKING = {"mul", "div", "add", "sub", "where", "masked_fill"}
_SHAPE_ONLY = (Tensor.to, Tensor.type_as, Tensor.view_as, Tensor.reshape_as, Tensor.expand_as)


class Audit(LayerReport[Status]):
    """A mapping from layer name to status, which prints as a table."""

    columns = ("status", "meaning")

    def cells(self, entry: Status) -> tuple[str, ...]:
        return entry, _MEANINGS[entry]


def audit(model: nn.Module, /, *example_args: Any, **example_kwargs: Any) -> Audit:
    """Run ``model(*example_args, **example_kwargs)`` forward and back, and report on each layer.

    A layer's status is "feedback", "bypassed", "idle" (as a first layer is), "unused" or "stock".
    Parameters, gradients, buffers and torch's generators stay as they were.

    >>> from torchsal.nn import Reciprocal
    >>> model = nn.Sequential(Reciprocal(4, 3), Reciprocal(3, 3), nn.Linear(3, 2))
    >>> audit(model, torch.ones(1, 4))
    layer  status    meaning
    0      idle      it runs, but no error passes through it
    1      feedback  errors return through B
    2      stock     not reciprocal: backpropagation
    """
    require_module("audit", model)
    if any(is_lazy(tensor) for tensor in chain(model.parameters(), model.buffers())):
        raise ValueError("An audit would initialise the model's lazy layers. Run one batch first.")
    layers = set(named_layers(model).values())
    flags = {layer: layer.sends_errors for layer in layers}
    devices = {p.device for p in model.parameters() if p.device.type not in ("cpu", "meta")}
    device_type = next((device.type for device in devices), "cuda")
    try:
        with (
            torch.random.fork_rng(devices, device_type=device_type),
            torch.inference_mode(False),
            torch.enable_grad(),
            torch.compiler.set_stance("force_eager"),
            _on_stand_ins(model),
            _Trace(model) as trace,
        ):
            args, kwargs = _stand_ins((example_args, example_kwargs), {})
            outputs = [out for out in _tensors(model(*args, **kwargs)) if out.requires_grad]
            if not outputs:
                raise ValueError(
                    "No output of the model requires a gradient, so there is no error to follow. "
                    "Unfreeze the model, or give an example with requires_grad=True."
                )
            trace.backward(outputs, [torch.ones_like(output) for output in outputs])
    finally:
        for layer, flag in flags.items():
            layer.sends_errors = flag

    statuses: dict[str, Status] = {}
    for name, module in model.named_modules():
        if isinstance(module, ReciprocalLayer):
            statuses[name or "layer"] = trace.status(module)
        elif classes.is_convertible(module) or classes.obstacle(module):
            statuses[name or "layer"] = "stock"
    return Audit(statuses)


@contextmanager
def _on_stand_ins(model: nn.Module) -> Iterator[None]:
    """Copies take the gradients and the running statistics, until the block ends."""
    tables: list[Any] = [table for m in model.modules() for table in (m._parameters, m._buffers)]
    originals = [dict(table.items()) for table in tables]

    def install(contents: list[dict[str, Any]]) -> None:
        for table, content in zip(tables, contents, strict=True):
            for name, tensor in content.items():
                table[name] = tensor

    try:
        install(_stand_ins(originals, {}))
        yield
    finally:
        install(originals)


class _Trace(TorchFunctionMode):
    """Sees every torch call. Those inside a reciprocal layer's own product record no gradient."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.touched: set[nn.Module] = set()
        self.bypassed: set[nn.Module] = set()
        self.fed_back: set[nn.Module] = set()
        #: For each tensor made of parameters alone, the layers whose W it stems from.
        self.weights: dict[Tensor, set[nn.Module]] = {p: set() for p in model.parameters()}
        self.feedbacks: dict[Any, set[nn.Module]] = {}
        for layer in named_layers(model).values():
            sources = [layer.weight]
            if nn.utils.parametrize.is_parametrized(layer, "weight"):
                sources += layer.get_submodule("parametrizations.weight").parameters()
            for source in sources:
                self.weights.setdefault(source, set()).add(layer)
            self.feedbacks.setdefault(layer.feedback.untyped_storage(), set()).add(layer)

    def backward(self, outputs: Any, *args: Any, **kwargs: Any) -> None:
        # Given tensors, backward would count as one call and run with this trace switched off.
        edges = [torch.autograd.graph.get_gradient_edge(output) for output in outputs]
        torch.autograd.backward(edges, *args, **kwargs)

    def status(self, layer: ReciprocalLayer) -> Status:
        if layer in self.bypassed:
            return "bypassed"
        if layer in self.fed_back:
            return "feedback"
        return "idle" if layer in self.touched else "unused"

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if func is torch.autograd.backward:  # within a reentrant checkpoint
            with self:
                return self.backward(*args, **kwargs)
        result = func(*args, **(kwargs or {}))
        inputs = list(_tensors(args[0] if func in _SHAPE_ONLY else (args, kwargs)))
        outputs = list(_tensors(result))
        if not inputs or not outputs:
            return result
        self._note_feedback(func, args, outputs[0])
        stems = {layer for input in inputs for layer in self.weights.get(input, ())}
        signals = [input for input in inputs if input not in self.weights]
        if not signals:
            # A single number made of W is a penalty or a scale, and no path for errors.
            self.weights |= {out: stems for out in outputs if out.numel() > 1}
            return result
        self.touched |= stems
        if any(s.requires_grad for s in signals) and any(o.requires_grad for o in outputs):
            self.bypassed |= stems
        elif stems and getattr(func, "__name__", None) in _MASKING:
            self.weights[outputs[0]] = stems
        return result

    def _note_feedback(self, func: Callable[..., Any], args: Any, output: Tensor) -> None:
        def layers_of(operand: Any) -> set[nn.Module]:
            is_dense = isinstance(operand, Tensor) and operand.layout == torch.strided
            return self.feedbacks.get(operand.untyped_storage(), set()) if is_dense else set()

        if func is Tensor.mm and len(args) == 2:
            self.fed_back |= layers_of(args[1])
        elif func is torch.ops.aten.convolution_backward.default:
            self.fed_back |= layers_of(args[2])
        elif func is Tensor.to and (layers := layers_of(args[0])):  # under autocast
            self.feedbacks[output.untyped_storage()] = layers


def _tensors(value: object) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, Mapping):
        yield from _tensors(list(value.values()))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _tensors(item)
    elif dataclasses.is_dataclass(value) or isinstance(value, torch.distributions.Distribution):
        yield from _tensors(vars(value))


def _stand_ins(value: Any, made: dict[Tensor, Tensor]) -> Any:
    """The same structure, with each tensor replaced by a copy that has no history."""
    if isinstance(value, Tensor):
        if value not in made:
            made[value] = value.detach().clone().requires_grad_(value.requires_grad)
        return made[value]
    if isinstance(value, dict):
        replaced = copy.copy(value)
        replaced.update({key: _stand_ins(item, made) for key, item in value.items()})
        return replaced
    if isinstance(value, list | tuple):
        items = [_stand_ins(item, made) for item in value]
        return getattr(value, "_make", type(value))(items)
    return value
