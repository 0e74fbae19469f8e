"""How far a rule has come on which layers, and how that is saved and carried to other layers."""

import copy
import weakref
from collections.abc import Collection, Mapping
from types import MappingProxyType
from typing import Any

from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.finding import Layers
from torchsal.rules.core.saved_state import FORMAT, check_saved, in_saved_order, shapes_of

#: By position, how far a layer's count is behind the highest. Layers that are level are left out.
Lags = Mapping[int, int]
#: The layers in the order of a rule's state, and how many of the first ones that state knows.
Matched = tuple[dict[str, ReciprocalLayer], int]


class Progress:
    """The part of a rule that a checkpoint holds: its seed, its counters and its ``state``.

    With several optimizers, each layer has its own count of steps and of phases. These are kept as
    the highest count, and as the lag of each layer that is behind it.
    """

    _step_lags: Lags = MappingProxyType({})
    _phase_lags: Lags = MappingProxyType({})
    #: The layers that the progress was made on. None after loading or copying.
    _made_on: list["weakref.ref[ReciprocalLayer]"] | None = None
    #: Whether the loaded progress is of a release that routed fewer kinds of weights.
    _may_grow = True

    def __init__(self, seed: int) -> None:
        self.seed = seed
        self.layers: dict[str, ReciprocalLayer] = {}
        self._shapes: dict[str, list[int]] = {}
        self._forget()

    def steps_of(self, position: int) -> int:
        """Return how many optimizer steps a layer has had.

        Args:
            position: The layer's index in ``layers``.
        """
        return self.optimizer_steps - self._step_lags.get(position, 0)

    def phases_of(self, position: int) -> int:
        """Return how many phases a layer has had.

        Args:
            position: The layer's index in ``layers``.
        """
        return self.phases - self._phase_lags.get(position, 0)

    def state_dict(self) -> dict[str, Any]:
        """Return a copy of the rule's progress, which loads with ``weights_only=True``.

        It holds neither the rule's options nor B, which is in the model's own ``state_dict``.
        """
        return {
            "format": FORMAT,
            "rule": type(self).__name__,
            "seed": self.seed,
            "optimizer_steps": self.optimizer_steps,
            "phases": self.phases,
            "lags": [dict(self._step_lags), dict(self._phase_lags)],
            "shapes": copy.deepcopy(self._shapes),
            "state": copy.deepcopy(self.state),
        }

    def _forget(self) -> None:
        self.state: dict[str, Any] = {}
        self.optimizer_steps = self.phases = 0
        self._step_lags, self._phase_lags = {}, {}

    def _count_step(self, names: Collection[str]) -> None:
        counts = self.optimizer_steps, self._step_lags
        self.optimizer_steps, self._step_lags = _advanced(*counts, self.layers, names)

    def _count_phase(self, layers: Layers, names: Collection[str]) -> None:
        self.phases, self._phase_lags = _advanced(self.phases, self._phase_lags, layers, names)

    def _restore(self, saved: Mapping[str, Any], spare: Layers) -> Matched:
        """Load a state, and match it to the attached layers."""
        check_saved(saved, type(self).__name__)
        shapes, may_grow, layers = saved["shapes"], "lags" not in saved, self.layers
        if layers and shapes:
            layers = in_saved_order(shapes, layers, spare, may_grow)
        self.state, self.seed = copy.deepcopy(saved["state"]), saved["seed"]
        self.optimizer_steps, self.phases = saved["optimizer_steps"], saved["phases"]
        self._step_lags, self._phase_lags = copy.deepcopy(saved.get("lags", [{}, {}]))
        self._shapes, self._may_grow = copy.deepcopy(shapes), may_grow
        self._mark_as_new(len(shapes), len(layers))
        return layers, len(shapes) or len(layers)

    def _carry_progress_to(self, layers: Layers, spare: Layers) -> Matched:
        """Keep the progress if it belongs to these layers, and otherwise start afresh.

        Loaded progress is matched to layers by name and shape, and any other by identity.
        """
        if self.phases and self._made_on is None and self._shapes:
            layers = in_saved_order(self._shapes, layers, spare, self._may_grow)
        else:
            names = {layer: name for name, layer in {**layers, **spare}.items()}
            earlier = [each() for each in self._made_on or ()]
            if not self.phases or not earlier or not all(each in names for each in earlier):
                self._forget()
                return dict(layers), 0
            layers = {names[each]: each for each in earlier if each} | dict(layers)
        self._mark_as_new(len(self._shapes), len(layers))
        return layers, len(self._shapes)

    def _mark_as_new(self, known: int, count: int) -> None:
        """Record that the layers at the positions from ``known`` to ``count`` have had no phase."""
        self._phase_lags = {**self._phase_lags, **dict.fromkeys(range(known, count), self.phases)}

    def _set_layers(self, layers: dict[str, ReciprocalLayer]) -> None:
        self.layers, self._shapes = layers, shapes_of(layers)
        self._made_on = [weakref.ref(layer) for layer in layers.values()]


def _advanced(highest: int, lags: Lags, layers: Layers, due: Collection[str]) -> tuple[int, Lags]:
    """Add one to the count of each due layer, and return the new highest count and lags."""
    if len(due) == len(layers):
        return highest + 1, lags
    counts = [highest - lags.get(at, 0) + (name in due) for at, name in enumerate(layers)]
    highest = max(highest, *counts)
    return highest, {at: highest - own for at, own in enumerate(counts) if own < highest}
