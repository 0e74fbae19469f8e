"""Observe a model's first training step, and say if its errors cross a weight and not that B.

The tracer cannot tell what becomes of a tensor that it has let go of. So ``convert`` puts a pair of
hooks on each module that has code of its own. The outermost of them that is called with gradients
on runs under an ``Observer``. Once an error arrives at its output, the hooks remove themselves.
"""

import threading
from collections.abc import Iterable
from contextlib import ExitStack
from functools import partial, wraps
from typing import Any

import torch
from torch import Tensor, nn
from torch.compiler import is_compiling

from torchsal.compat import add_keyed_hooks, compiler_is_on, is_compiled, remove_forward_hook
from torchsal.nn.conversion.naming import Weights
from torchsal.nn.conversion.observer import Observer, on_error
from torchsal.nn.conversion.origins import Names
from torchsal.nn.conversion.reachable import tensors_within
from torchsal.nn.conversion.survey import LEFT, few_of
from torchsal.nn.layers.finding import every_layer
from torchsal.nn.routing.functional import is_transforming
from torchsal.nn.routing.usage import report_bypass

_STATE = "_first_step"
# The compiler shares a graph among modules only if their hooks have the same keys.
_KEY = -1
# Several threads may call one model, and only one of them can watch it at a time.
_ONE_AT_A_TIME = threading.RLock()


# A model that was pickled before its first step holds this class's path. Moving or renaming it
# needs an entry in moves.py.
class _Pending:
    """What a module keeps until its first training step.

    Args:
        path: The module's name in the converted model.
        strict: Whether a finding is an error.
    """

    def __init__(self, path: str, strict: bool) -> None:
        self.path, self.strict = path, strict
        #: The watch that includes this module at present.
        self.watch: _Watch | None = None
        #: Whether it ran without gradients in a watch. A reentrant checkpoint runs it again.
        self.may_run_again = False

    def __reduce__(self) -> tuple[Any, ...]:
        return _Pending, (self.path, self.strict)

    def own_watch(self) -> "_Watch | None":
        """Return the open watch, if a call of this very module in this thread has opened it."""
        watch = self.watch
        return watch if watch and watch.pending is self and watch.is_in_this_thread else None


def arm(module: nn.Module, path: str, strict: bool) -> None:
    """Have a module's next training step observed.

    Args:
        module: The module.
        path: Its name in the converted model.
        strict: Whether a finding is an error. If it was so before, it stays so.
    """
    close_interrupted([module])
    earlier = vars(module).get(_STATE)
    vars(module)[_STATE] = _Pending(path, strict or bool(earlier and earlier.strict))
    add_keyed_hooks(module, _KEY, _before_forward, _after_forward)


def disarm(modules: Iterable[nn.Module]) -> None:
    """Undo :func:`arm` for these modules."""
    for module in modules:
        if vars(module).pop(_STATE, None):
            remove_forward_hook(module, _KEY)


def close_interrupted(modules: Iterable[nn.Module]) -> None:
    """Stop observing a call of these modules that Ctrl-C has ended, since that skips all hooks."""
    for module in modules:
        if (pending := vars(module).get(_STATE)) and (watch := pending.own_watch()):
            watch.close()


def observe_next_call(module: nn.Module, name: str) -> None:
    """Observe the next call of a method, which torch's hooks would miss.

    Args:
        module: A model. All or any part of it may have been converted.
        name: The name of the method.
    """
    method, replaced = getattr(module, name), vars(module).get(name)

    @wraps(method)
    def once(*args: Any, **kwargs: Any) -> Any:
        del vars(module)[name]
        vars(module).update({name: replaced} if replaced else {})
        if not _can_be_observed(module):
            return method(*args, **kwargs)
        strict = any(layer.is_strict for layer in every_layer(module).values())
        watch, output = _Watch(module, _Pending("", strict)), None
        watch.open((args, kwargs))
        try:
            return (output := method(*args, **kwargs))
        finally:
            watch.finish(output)

    # Lightning looks one wrapper deep for the arguments that a method takes.
    once.__wrapped__ = getattr(method, "__wrapped__", method)
    vars(module)[name] = once


def _can_be_observed(module: nn.Module) -> bool:
    if not torch.is_grad_enabled() or compiler_is_on() or is_transforming():
        return False
    if any(map(is_compiled, module.modules())):
        disarm(module.modules())  # Under an observer, those parts would be compiled twice.
        return False
    # It may be in another thread's pass, or in an audit.
    is_watched = any(pending.watch for pending in _pending_parts(module).values())
    return not (is_watched or any(layer.auditor for layer in every_layer(module).values()))


def _pending_parts(module: nn.Module) -> dict[nn.Module, _Pending]:
    return {each: pending for each in module.modules() if (pending := vars(each).get(_STATE))}


# A model that was pickled before its first step holds the paths of these two hooks. Moving or
# renaming one needs an entry in moves.py. Torch leaves out ``kwargs`` if another thread has just
# removed the hook.
def _before_forward(module: nn.Module, args: Any, kwargs: Any = None) -> None:
    if is_compiling() or (pending := vars(module).get(_STATE)) is None:
        return
    close_interrupted([module])  # A recursive call looks the same, and gets a watch of its own.
    with _ONE_AT_A_TIME:
        if watch := pending.watch:
            if watch.is_in_this_thread:
                pending.may_run_again = not torch.is_grad_enabled()
        elif _STATE in vars(module) and _can_be_observed(module):
            _Watch(module, pending).open((args, kwargs))


def _after_forward(module: nn.Module, _args: Any, output: Any) -> None:
    pending = None if is_compiling() else vars(module).get(_STATE)
    if pending and (watch := pending.own_watch()):
        watch.finish(output)


class _Watch:
    """One call of a module under an observer, and the backward pass that follows it."""

    def __init__(self, module: nn.Module, pending: _Pending) -> None:
        self.pending = pending
        self.weights = Weights(module, pending.path)
        self.parts = _pending_parts(module)
        self.suspects: set[str] = set()
        self._stack, self._thread = ExitStack(), threading.get_ident()

    @property
    def is_in_this_thread(self) -> bool:
        """Whether this thread has opened it. Torch keeps the observer for that thread alone."""
        return self._thread == threading.get_ident()

    def open(self, inputs: object) -> None:
        self._observer = Observer(self.weights, tensors_within(inputs), self._suspect)
        for layer in self.weights.names:
            vars(layer)["auditor"] = self._observer
            self._stack.callback(vars(layer).pop, "auditor", None)
        for each in self.parts.values():
            each.watch, each.may_run_again = self, False
            self._stack.callback(setattr, each, "watch", None)
        self._stack.enter_context(self._observer)

    def close(self) -> None:
        self._stack.close()

    def finish(self, output: object) -> None:
        self.close()
        outputs = tensors_within(output)
        for each in outputs:
            self._observer.origin_of(each)  # It may come straight from TorchScript.
            if not each.is_leaf:
                on_error(each, self._retire)
        del self._observer
        if outputs and not any(each.requires_grad for each in outputs):
            self._retire()  # A frozen model would otherwise be observed for ever.

    def _retire(self) -> None:
        # An error has to be raised again if the step is tried again.
        if self.pending.strict and self.suspects:
            return
        # The error may arrive during a later call, whose watch only the hooks can close.
        with _ONE_AT_A_TIME:
            disarm(part for part, own in self.parts.items() if not (own.may_run_again or own.watch))

    def _suspect(self, output: Tensor, names: Names) -> None:
        if names := Names(filter(self._should_be_routed, names)):
            self.suspects |= names
            on_error(output, partial(self._say, names))

    def _should_be_routed(self, name: str) -> bool:
        sites, layer = self.weights.sites[name], self.weights.layer(name)
        # Without the mark, a module came after convert, which the rule warns of.
        if any(site.name in vars(site.module).get(LEFT, [site.name]) for site in sites):
            return False
        return not (layer and (layer.copies_weight or layer.backpropagates or layer.was_compiled))

    def _say(self, crossed: Names) -> None:
        """Name all of the suspects once an error reaches one, so that a model gives one warning."""
        layers = {name: self.weights.layer(name) for name in sorted(self.suspects)}
        names = [name for name, x in layers.items() if not (x and x.is_known_bypassed)]
        if crossed.isdisjoint(names):
            return
        if not self.pending.strict:
            self.suspects = set()
        report_bypass(
            f"Errors pass through {few_of(names)} by backpropagation, since torchsal has lost "
            "track of the weight before its product. That happens to a weight that is mixed by "
            "another product, depends on the input, has only one dimension, or is passed into "
            "vmap or TorchScript.",
            [layers[name] for name in names if layers[name]],
            self.pending.strict,
        )
