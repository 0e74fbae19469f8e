"""How one phase runs: W is checked, the rule computes the new Bs, and all or none are written."""

import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from contextlib import nullcontext
from typing import ClassVar

import torch
from torch import Tensor

from torchsal import progress
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.finding import Layers, without_data
from torchsal.rules.core import weights
from torchsal.rules.core.sharing import Sharing


class Phases(Sharing, ABC):
    """The part of a rule that changes B. When that happens is for ``Rule`` to say."""

    #: Whether B changes by small steps, which a 16-bit float would round away.
    takes_small_steps: ClassVar[bool] = False
    #: Whether a phase may take long enough to show its progress.
    simulates: ClassVar[bool] = False
    #: The fields of a substrate that the rule refuses. One that passes its updates through
    #: ``weights.as_taken`` honours ``update``, and one that makes none has nothing to honour.
    cannot_honour: ClassVar[tuple[str, ...]] = ("update",)

    seconds: float
    due: Collection[str] = ()
    _warned: set[str]
    #: The layers whose weights no rank has multiplied by, such as embeddings.
    _data: Collection[str] = ()

    @abstractmethod
    def feedback(self, layers: Layers) -> Mapping[str, Tensor]:
        """Compute the new feedback weights of one phase. The base class writes them to the layers.

        Args:
            layers: All of the rule's layers, by name, in the order of their positions. For a
                sharded layer, it is this rank's shard.

        Returns:
            The new B of each layer that changes, by name, with as many elements as its W. Only
            those of the layers in ``self.due`` are written, which with one optimizer are all.
        """

    def start(self, layers: Layers) -> Mapping[str, Tensor]:
        """Compute the first feedback weights, for a rule that acts before its first phase.

        This is called by ``attach``, and for each layer that joins the rule later.

        Args:
            layers: All of the rule's layers, by name, in the order of their positions.

        Returns:
            The first B of the layers in ``self.due``, by name. By default, none changes.
        """
        return {}

    def due_layers(self, layers: Layers) -> list[tuple[int, str, ReciprocalLayer]]:
        """List the layers that the present step or phase is for.

        Args:
            layers: All of the rule's layers, by name, in the order of their positions.

        Returns:
            The position, the name and this rank's part of the layer, for each name in ``self.due``.
        """
        due = self._shards_of({name: x for name, x in layers.items() if name in self.due})
        return [(at, name, due[name]) for at, name in enumerate(layers) if name in due]

    def warn_once(self, topic: str, message: str) -> None:
        """Issue a warning, unless this rule has already warned of the same topic.

        Args:
            topic: A key that identifies the warning.
            message: Its text.
        """
        if topic not in self._warned:
            self._warned.add(topic)
            warnings.warn(message, stacklevel=2)

    def _start_together(self, layers: Layers, names: Collection[str]) -> None:
        """Run ``_start`` where all ranks do, which they need not inside a forward pass."""
        with self._together():
            self._start(layers, names)
        self._publish(layers)

    @torch.no_grad()
    def _start(self, layers: Layers, names: Collection[str]) -> None:
        """Give the named layers their first B. A rule that has had phases keeps its state."""
        layers = self._shards_of(weights.with_values(layers))
        if new := {name: layers[name] for name in names if name in layers}:
            weights.check_weights(new)
            self.due, state, self.state = list(new), self.state, dict(self.state)
            with weights.settled(layers):
                weights.write_feedback(new, self.start(layers))
            if self.phases:
                self.state = state

    @torch.no_grad()
    def _run_phase(self, layers: Layers, names: Collection[str]) -> None:
        """Check the named layers, compute their new Bs, and write all of them or none."""
        started = time.perf_counter()
        present = weights.with_values(layers)
        if due := {name: layer for name, layer in self._synapses(present).items() if name in names}:
            self._check_sharding(due)
            self._follow_sharding(layers)
            shards = self._shards_of(present)
            own = {name: shards[name] for name in due}
            with self._together():
                weights.check_weights(own)
            self._check_substrates(due)
            self._warn_of_rounding(due)
            weights.write_feedback(own, self._new_feedback(shards, own))
            self._publish(due)
            for layer in due.values():
                if layer.placement:
                    layer.placement.count_phase()
        self._count_phase(layers, names)
        self.seconds += time.perf_counter() - started

    def _new_feedback(self, layers: Layers, due: Layers) -> Mapping[str, Tensor]:
        """Call :meth:`feedback`, and put the state back if that fails on any rank."""
        device = next(iter(due.values())).feedback.device
        self.due, before, self.state = list(due), self.state, dict(self.state)
        is_shown = self.simulates and not self.ranks.index
        shown = progress.task(f"a phase of {type(self).__name__}") if is_shown else nullcontext()
        try:
            with (
                torch.autocast(device.type, enabled=False),
                weights.settled(due),
                shown,
                self._together(),
            ):
                feedbacks = self.feedback(layers)
        except BaseException:
            self.state = before
            raise
        if self.takes_small_steps:
            return {name: weights.as_stored(layers[name], b) for name, b in feedbacks.items()}
        return feedbacks

    def _synapses(self, layers: Layers) -> Layers:
        """Leave out the weights that only hold data, such as embeddings, unless all do."""
        if self.ranks.count == 1:
            return without_data(layers)
        return {name: layer for name, layer in layers.items() if name not in self._data} or layers

    def _check_substrates(self, layers: Layers) -> None:
        for layer in layers.values():
            if layer.placement:
                layer.substrate.refuse(self.cannot_honour, type(self).__name__, "use another rule")

    def _warn_of_rounding(self, layers: Layers) -> None:
        for name, layer in layers.items():
            if self.takes_small_steps and layer.feedback.element_size() < 4:
                self.warn_once(
                    "rounding",
                    f"Layer {name!r} stores B as {layer.feedback.dtype}, which rounds away small "
                    "updates. Keep the model in float32 and use torch.autocast.",
                )
