"""Stop training when a weight that was added after ``convert`` would stay on backpropagation.

No operation on such a weight is traced, so it has to be looked for. ``convert`` notes on each
module which weights it has left without a B. Any other weight without one is an *addition*. A model
is searched for them when a rule is attached, and before an optimizer's step if it has changed.

These notes are kept on modules of any class, some of which forward their attributes to a module
that they wrap. So they are read from the instance's own dictionary.
"""

import warnings
import weakref
from collections.abc import Iterable, Sequence
from typing import Any

from torch import nn
from torch.compiler import is_dynamo_compiling
from torch.optim import Optimizer

from torchsal.compat import own_modules, own_parameters
from torchsal.nn.conversion.survey import Site, listing, parameters_of, sites_of
from torchsal.nn.layers.finding import every_layer, without_data
from torchsal.nn.routing.tensors import RoutedParameter
from torchsal.step_hooks import Stage, on_steps

_LEFT, _WATCH = "_left_by_convert", "_additions_watch"
_watches: "weakref.WeakSet[_Watch]" = weakref.WeakSet()


def watch(model: nn.Module, sites: Sequence[Site]) -> None:
    """Take the weights that ``convert`` has just left without a B as meant, and no later ones."""
    for module in model.modules():
        vars(module)[_LEFT] = ()
    _accept(site for site in sites if not site.layer)
    vars(model)[_WATCH] = _Watch(model)


def unwatch(model: nn.Module) -> None:
    """Remove the notes from a reverted model. If it is part of a converted one, accept it there."""
    for module in model.modules():
        vars(module).pop(_LEFT, None)
        vars(module).pop(_WATCH, None)
    if models_around(model):
        _accept(sites_of(model))


def models_around(part: nn.Module) -> list[nn.Module]:
    """Return the converted models that a module is a part of."""
    return [x.model for x in list(_watches) if x.model is not part and part in x.model.modules()]


def _additions_to(model: nn.Module) -> list[Site]:
    if not any(_LEFT in vars(module) for module in model.modules()):
        return []
    sites = list(sites_of(model))
    with_b = parameters_of(site for site in sites if site.layer)
    return [
        site
        for site in sites
        if not (site.layer or site.is_table or site.name in _left_in(site.module))
        and not any(isinstance(x, RoutedParameter) and x in with_b for x in site.sources)
    ]


def refuse_additions(model: nn.Module) -> None:
    """Raise a ``ValueError`` that names a model's additions. Under ``strict=False``, warn once."""
    if not (added := _additions_to(model)):
        return
    message = (
        f"These modules were added after convert, and stay on backpropagation:{listing(added)}\n"
        "Call torchsal.convert(model) again and then attach any rule again, or pass them to "
        "convert as exclude= to accept that."
    )
    if any(layer.is_strict for layer in without_data(every_layer(model)).values()):
        raise ValueError(message)
    _accept(added)
    warnings.warn(message, stacklevel=2)


def _left_in(module: nn.Module) -> tuple[str, ...]:
    return vars(module).get(_LEFT, ())


def _accept(sites: Iterable[Site]) -> None:
    for site in sites:
        vars(site.module)[_LEFT] = (*_left_in(site.module), site.name)


class _Watch:
    """Searches a model anew only if its modules or parameters have changed. A copy has its own."""

    def __init__(self, model: nn.Module) -> None:
        self.model, self._has_additions = model, False
        #: The live tables of all modules' children and parameters, and what the last search saw.
        self._children: list[dict[str, Any]] = []
        self._parameters: list[dict[str, Any]] = []
        self._searched: Any = None
        _watches.add(self)
        on_steps(Stage.ADDITIONS, before=_before_step)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Watch, (self.model,)

    def check(self, optimizer: Optimizer) -> None:
        if (self._children, list(map(len, self._parameters))) != self._searched:
            self._has_additions = bool(_additions_to(self.model))
            self._children = list(map(own_modules, self.model.modules()))
            self._parameters = list(map(own_parameters, self.model.modules()))
            self._searched = list(map(dict, self._children)), list(map(len, self._parameters))
        if self._has_additions:
            stepped = {each for group in optimizer.param_groups for each in group["params"]}
            if not stepped.isdisjoint(self.model.parameters()):
                refuse_additions(self.model)
                self._has_additions = False


def _before_step(optimizer: Optimizer, *_: Any) -> None:
    for each in () if is_dynamo_compiling() else list(_watches):  # A compiled step stays one graph.
        each.check(optimizer)
