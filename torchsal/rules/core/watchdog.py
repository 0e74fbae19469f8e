"""Notice when a model is trained and its rule does not do what the user believes."""

import weakref
from collections.abc import Callable, Iterable
from functools import partial

import torch
from torch import Tensor, nn

from torchsal.nn.conversion.survey import added_since_convert, few_of, listing
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.finding import Layers, every_layer, without_data
from torchsal.nn.layers.owners import is_always_traced
from torchsal.nn.routing.usage import STRICT
from torchsal.rules.core.weights import widened

#: Takes a topic and a message, and says each topic once.
Warn = Callable[[str, str], None]

_PATIENCE = 50


class StepWatch:
    """Warns when W keeps changing although the rule is told of no optimizer step.

    It counts each weight's backward passes since the last step, and after every ``_PATIENCE`` of
    them compares the weight's norm with the one that it saw first.
    """

    def __init__(self, weights: Iterable[Tensor], message: str, warn: Warn) -> None:
        self._say = partial(warn, "no steps", message)
        self._passes: dict[int, int] = {}
        self._sums: dict[int, float] = {}
        hook = partial(_passed, weakref.ref(self))
        self._handles = [
            each.register_post_accumulate_grad_hook(hook) for each in weights if each.requires_grad
        ]

    def stepped(self) -> None:
        self._passes, self._sums = {}, {}

    def passed(self, weight: Tensor) -> None:
        passes = self._passes[id(weight)] = self._passes.get(id(weight), 0) + 1
        if passes % _PATIENCE == 0 and not weight.is_meta:
            # While gradients are only accumulated, W stands still.
            total = float(torch.linalg.vector_norm(widened(weight.detach()), 1))
            if self._sums.setdefault(id(weight), total) != total:
                self._say()

    def remove(self) -> None:
        for handle in self._handles:
            handle.remove()


def _passed(watch: "weakref.ref[StepWatch]", weight: Tensor) -> None:
    if (alive := watch()) is not None:
        alive.passed(weight)


class ModelWatch:
    """Warns of layers that were put into a model after ``convert``, or after ``attach``."""

    def __init__(self, model: nn.Module, warn: Warn) -> None:
        self._model, self._warn = weakref.ref(model), warn
        self._known = weakref.WeakSet(every_layer(model).values())
        self._modules: list[weakref.ref[nn.Module]] = []

    def check(self) -> None:
        model = self._model()
        if model is None or self._modules == (now := list(map(weakref.ref, model.modules()))):
            return
        self._modules = now
        if stock := added_since_convert(model):
            self._warn(
                f"added {[site.path for site in stock]}",
                f"These modules were added after convert, and stay on backpropagation:"
                f"{listing(stock)}\nCall torchsal.convert(model) again and then attach the rule "
                "again, or pass them to convert as exclude= to accept that.",
            )
        layers = without_data(every_layer(model))
        if new := [name for name, x in layers.items() if x not in self._known and not x.watcher]:
            self._warn(
                f"no rule {new}",
                f"The layers {few_of(new)} were added after attach, so no rule learns their B. "
                "Attach the rule again.",
            )


def warn_of_uncalled(layers: Layers, warn: Warn) -> None:
    """Warn of layers whose W has a gradient although only the other layers were called."""
    unseen = [name for name, layer in layers.items() if layer.sends_errors is None]
    if len(unseen) == len(layers) or any(layer.was_compiled for layer in layers.values()):
        return
    if bypassed := [name for name in unseen if _is_read_unrouted(layers[name])]:
        message = (
            f"The weights of {', '.join(bypassed)} are trained, but those layers were never "
            "called, so their errors go through W by backpropagation, and not through B. Multiply "
            "by them in a method of a converted module, outside TorchScript and vmap; "
            "torchsal.audit(model, example) checks the result."
        )
        if any(layers[name].is_strict for name in bypassed):
            raise ValueError(message + STRICT)
        warn("bypassed", message)


def _is_read_unrouted(layer: ReciprocalLayer) -> bool:
    if layer.is_known_bypassed:
        return False
    sources = [each for each in layer.sources() if each.grad is not None]
    if layer.is_synapse is None:  # Traced, and yet seen in no operation, as inside TorchScript.
        return bool(sources)
    return bool(sources) and not is_always_traced(*layer.home)
