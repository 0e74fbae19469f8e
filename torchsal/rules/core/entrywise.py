"""The base class of the rules that compute each entry of B from the same entry of W."""

from abc import abstractmethod
from collections.abc import Collection, Mapping
from typing import Any, ClassVar

from torch import Tensor

from torchsal.rules.core import phases, vectors
from torchsal.rules.core.base import Layers, Rule
from torchsal.rules.core.batch import Batch
from torchsal.rules.core.weights import as_stored


class EntrywiseRule(Rule):
    """A rule whose phase is cheap enough for every step, and works on all layers at once.

    Inside an optimizer's step, such a phase takes a fixed number of operations and never waits for
    the device. One that the user asks for is checked at once, like that of any other rule.
    """

    works_on_shards = can_undo_step = True
    cannot_honour: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def _entries(self, batch: Batch) -> Mapping[str, Tensor]:
        """Return the new B of each layer that changes, as a vector. The batch is never empty."""

    def feedback(self, layers: Layers) -> dict[str, Tensor]:
        batch = self._due_batch(layers)
        flats = dict(zip(batch.layers, batch.flats, strict=True))
        new = self._entries(batch) if batch else {}
        return {name: flats[name].shaped(each) for name, each in new.items()}

    def _due_batch(self, layers: Layers) -> Batch:
        return Batch(self, {k: x for _, k, x in self.due_layers(layers) if not x.feedback.is_meta})

    def _phase_in_step(self, plan: Mapping[str, Any]) -> None:
        # A subclass may compute B in its own way, and a chip's age cannot be taken back.
        is_own = type(self).feedback is EntrywiseRule.feedback
        may_be_skipped = self._guard.is_valid is not None
        if is_own and not (may_be_skipped and any(self.layers[k].placement for k in plan)):
            phases.run_phase(self, plan, self._renew)
        else:
            super()._phase_in_step(plan)

    def _renew(self, _layers: Layers, due: Layers) -> Collection[str]:
        batch = Batch(self, due)
        new = dict(self._entries(batch))
        flats = {name: x for name, x in zip(due, batch.flats, strict=True) if name in new}
        for name, flat in flats.items():
            if self.takes_small_steps and due[name].placement:
                new[name] = flat.vector(as_stored(due[name], flat.shaped(new[name])))
        feedbacks = [flat.feedback for flat in flats.values()]
        # A value that is finite in float32 may not be in B's own dtype.
        values = vectors.cast([new[name] for name in flats], [each.dtype for each in feedbacks])
        checked = {id(each): each for each in batch.weights + values}
        self._guard = self._guard.checking(batch, list(checked.values()))
        self._guard.copy_(feedbacks, values)
        phases.clear_missing(due, new)
        return new
