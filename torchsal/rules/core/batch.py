"""The W and B of many layers as vectors, and their update in a fixed number of operations."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchsal.compat import foreach, own_parameters
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.finding import Layers
from torchsal.nn.layers.shard import Shard
from torchsal.nn.routing.tensors import RoutedParameter
from torchsal.nn.routing.untraced import untraced
from torchsal.rules.core import vectors
from torchsal.rules.core.weights import (
    are_finite,
    check_feedback,
    check_form,
    check_weights,
    variation_factors,
)


class Flat:
    """One layer's entries as vectors, all in the order that B has in memory.

    Attributes:
        weight: W. It shares W's memory, unless W is computed or laid out unlike B.
        feedback: B, in its own memory.
    """

    def __init__(self, name: str, layer: ReciprocalLayer) -> None:
        feedback = layer.feedback
        with torch.autocast(feedback.device.type, enabled=False):
            weight = layer.present_weight()
        check_form(name, layer, weight)
        self._shape = feedback.shape
        self._order = sorted(range(feedback.ndim), key=feedback.stride, reverse=True)
        if not feedback.permute(self._order).is_contiguous():  # It is a slice of a larger tensor.
            feedback.data, self._order = feedback.contiguous(), sorted(self._order)
        self.weight, self.feedback = self.vector(weight), self.vector(feedback.detach())
        self.is_view = self.weight.data_ptr() == weight.data_ptr()
        self._derived: dict[str, tuple[object, Any]] = {}

    def vector(self, values: Tensor) -> Tensor:
        """Put values of the layer's shape into the order of the vectors."""
        return values.view(self._shape).permute(self._order).reshape(-1)

    def shaped(self, vector: Tensor) -> Tensor:
        """View a vector in the layer's shape."""
        permuted = vector.view([self._shape[dim] for dim in self._order])
        return permuted.movedim(sorted(self._order), self._order)

    def derived(self, slot: str, source: object, make: Callable[[Any], Any]) -> Any:
        """Return ``make(source)``, which is kept while the slot's source is the same object."""
        entry = self._derived.get(slot)
        if entry is None or entry[0] is not source:
            entry = self._derived[slot] = source, make(source)
        return entry[1]


def _flat(rule: Any, name: str, layer: ReciprocalLayer) -> Flat:
    """Keep a layer's views between steps, since making them takes operations for each layer."""
    owner, key = layer.home
    weight = own_parameters(owner).get(key) if layer.formula is None else None
    if isinstance(layer, Shard):
        weight = layer.weight
    elif type(weight) not in (nn.Parameter, RoutedParameter):
        return Flat(name, layer)
    # The views keep their memory alive, so no other tensor can come to lie at its address.
    places = untraced(_places, (weight, layer.feedback), {})
    flat = rule._workspace.kept(("views", name), places, partial(Flat, name, layer))
    return flat if flat.is_view else Flat(name, layer)


def _places(*tensors: Tensor) -> list[Any]:
    return [(x.data_ptr(), x.shape, x.stride(), x.dtype) for x in tensors]


class Batch:
    """Some of a rule's layers, or this rank's shards of them. Its lists are in their order."""

    def __init__(self, rule: Any, layers: Layers) -> None:
        self.rule, self.layers = rule, layers
        self.flats = [_flat(rule, name, layer) for name, layer in layers.items()]
        self.weights = [each.weight for each in self.flats]
        self.feedbacks = [each.feedback for each in self.flats]

    def __len__(self) -> int:
        return len(self.flats)

    def remembered(self, key: str, first: Callable[[Flat], Tensor]) -> list[Tensor]:
        """Return views of an entry of each record's state. A missing one starts as ``first``."""
        views = []
        for name, flat in zip(self.layers, self.flats, strict=True):
            state = self.rule.records[name].state
            if key not in state:
                with torch.inference_mode(False):  # A layer may join during an evaluation.
                    state[key] = flat.shaped(first(flat))
            view = flat.derived(key, state[key], partial(_laid_out, flat))
            if view.data_ptr() != state[key].data_ptr():  # The model has moved, or was loaded.
                state[key] = flat.shaped(view)
            views.append(view)
        return views

    def vary_(self, updates: Sequence[Tensor], variation: float) -> None:
        """Multiply updates by each synapse's fixed factor, of mean 1 and this spread."""
        if variation:
            factors = []
            for name, flat, update in zip(self.layers, self.flats, updates, strict=True):
                drawn = variation_factors(
                    self.rule, variation, self.rule.records[name].position, update
                )
                factors.append(flat.derived("variation", drawn, flat.vector))
            foreach.mul_(updates, factors)

    def read_checked(self, values: Tensor | None = None) -> list[float]:
        """Make sure that all W and B are finite, and read a vector in the same wait."""
        total = vectors.summed_norms(self.weights + self.feedbacks).view(1)
        norm, *read = (total if values is None else torch.cat([total, values])).tolist()
        with self.rule._shards.together():
            if not math.isfinite(norm):
                _name_fault(self.layers)
        return read


def _laid_out(flat: Flat, values: Tensor) -> Tensor:
    return flat.vector(values.to(flat.weight.dtype).to(flat.weight.device))


def _name_fault(layers: Layers) -> None:
    check_weights(layers)
    check_feedback(layers)


class Guard(NamedTuple):
    """Writes the results of an optimizer step, unless that step has turned out to be void.

    A step is void if ``GradScaler`` has skipped it, or if it has made a W infinite or NaN. On a GPU
    the host learns that a step later, so the device itself must choose between old and new values.

    Attributes:
        is_valid: That flag, on the device. It is None if the host knows that the step is valid.
    """

    is_valid: Tensor | None = None

    def checking(self, batch: Batch, tensors: Sequence[Tensor]) -> "Guard":
        """Return a guard that also needs these tensors to be finite. If they are not, raise.

        The ``ValueError`` names the layer. On a GPU it comes with the layers' next step.
        """
        rule, layers = batch.rule, batch.layers
        if all(each.is_cpu for each in tensors):
            with rule._shards.together():
                if not are_finite(tensors):
                    _name_fault(layers)
                    raise _overflow(rule)
            return self
        total = vectors.summed_norms(tensors)
        is_finite = (rule.ranks.mean(total) if rule._shards.holdings else total) < math.inf

        def refuse_unless(was_finite: bool) -> None:
            if not was_finite:
                with rule._shards.together():
                    _name_fault(layers)
                raise _overflow(rule)

        rule._workspace.read_late(is_finite, layers, refuse_unless, may_raise=True)
        return Guard(is_finite if self.is_valid is None else is_finite & self._flag(is_finite))

    def chosen(self, new: Tensor, old: Tensor) -> Tensor:
        """Return ``new`` for a valid step, and else ``old``."""
        return new if self.is_valid is None else new.where(self._flag(new), old)

    def copy_(self, targets: Sequence[Tensor], values: Sequence[Tensor]) -> None:
        """Overwrite each target vector."""
        for group in vectors.alike(targets):
            own, new = [targets[at] for at in group], [values[at] for at in group]
            if self.is_valid is not None:
                joined = torch.cat(new).to(own[0].dtype)
                torch.where(self._flag(joined), joined, torch.cat(own), out=joined)
                new = list(joined.split([each.numel() for each in own]))
            foreach.copy_(own, new)

    def add_(self, targets: Sequence[Tensor], steps: Sequence[Tensor]) -> None:
        """Add a step to each target vector."""
        if self.is_valid is None:
            foreach.add_(targets, steps)
        else:
            self.copy_(targets, foreach.add(vectors.widened(targets), steps))

    def shrink_(self, tensors: Sequence[Tensor], share: float) -> None:
        """Take a share off tensors of any shape."""
        for group in vectors.alike(tensors):
            own = [tensors[at] for at in group]
            if self.is_valid is None:
                foreach.sub_(own, own, alpha=share)
            else:
                foreach.sub_(own, foreach.mul(own, share * self._flag(own[0]).to(own[0].dtype)))

    def _flag(self, like: Tensor) -> Tensor:
        assert self.is_valid is not None
        return self.is_valid.to(like.device)


def _overflow(rule: Any) -> ValueError:
    return ValueError(
        f"{type(rule).__name__} has met NaN, infinite or overflowing values in an optimizer step, "
        "so no B was changed. Training has probably diverged: lower the learning rate or go back "
        "to a checkpoint."
    )
