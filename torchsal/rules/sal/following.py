"""B takes each step that the optimizer gives W, for ``SAL(follow=True)``.

A step is local: it is made of the activity and the error at a synapse's two ends. It never closes
a gap between W and B, so that is left to the spikes. On a chip, the same step has another effect
on B than on W. Each synapse there multiplies it by a factor, which the local rule learns.
"""

from collections.abc import Collection, Sequence
from typing import TypedDict

import torch
from torch import Tensor

from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.rules.core.base import Rule
from torchsal.rules.core.records import Record
from torchsal.rules.core.weights import are_finite, as_stored, as_taken, check_weights, varied

#: The layers that an optimizer's step is for, each with its position and name.
Due = Sequence[tuple[int, str, ReciprocalLayer]]


class Followed(TypedDict):
    """What passes between a layer's phases and its following, as ``"following"`` in its record.

    Attributes:
        chip: The chip that the factors were learned on.
        factors: What each synapse multiplies W's steps by, in the weight's shape.
        steps: The sum of W's steps since the latest phase.
    """

    chip: str
    factors: Tensor
    steps: Tensor


def start_following(layer: ReciprocalLayer, factors: Tensor) -> Followed:
    """Take over the factors that a phase has learned."""
    factors = factors.view(layer.feedback.shape)
    return Followed(chip=chip_of(layer), factors=factors, steps=torch.zeros_like(factors))


def followed_in(record: Record, layer: ReciprocalLayer) -> Followed | None:
    """Return a layer's factors and steps, unless they are of another chip than it is on now."""
    own: Followed | None = record.state.get("following")
    if own is None or own["chip"] != chip_of(layer):
        return None
    device = layer.feedback.device  # The model may have moved, or the state may have been loaded.
    own["factors"], own["steps"] = own["factors"].to(device), own["steps"].to(device)
    return own


def chip_of(layer: ReciprocalLayer) -> str:
    """Return a text that names the layer's substrate and its place on it."""
    return repr(layer.placement and (layer.substrate, layer.placement.number))


def learns_factors(layer: ReciprocalLayer) -> bool:
    """Tell whether the same number has another effect as a synapse's W than as its B."""
    return layer.substrate.has(("gain", "synapse", "drift"))


class Follower:
    """Finds each step as the difference of W after and before it, and adds that to B.

    It keeps W only for the time of a step, so weights that are loaded or set never reach B.
    """

    def __init__(self) -> None:
        self._before: dict[str, Tensor] = {}
        self._factors: dict[tuple[float, int, int, torch.Size], Tensor] = {}

    def remember(self, due: Due, skipped: Collection[str] = ()) -> None:
        """Copy each W that is neither frozen nor ``skipped``, ahead of the optimizer's step."""
        for _, name, layer in due:
            self._before.pop(name, None)  # A step that failed or was skipped has left its copy.
            if not (layer.is_frozen or name in skipped):
                weight = layer.present_weight()
                dtype = torch.promote_types(weight.dtype, torch.float32)
                self._before[name] = weight.to(dtype, copy=True)

    def follow(self, rule: Rule, variation: float = 0.0) -> None:
        """Give each B the step that its W has taken. If any step is not finite, no B changes."""
        due, before, self._before = rule.due_layers(rule.layers), self._before, {}
        # Each step is computed in the copy of W, to save memory. So it has the opposite sign.
        backwards = [
            (rule.records[name], layer, before[name].sub_(layer.present_weight()))
            for _, name, layer in due
            if name in before and not layer.feedback.is_meta
        ]
        if not are_finite([back for _, _, back in backwards]):
            check_weights({name: layer for _, name, layer in due})
        for record, layer, back in backwards:
            if followed := followed_in(record, layer):
                followed["steps"] = followed["steps"] - back
                back.mul_(followed["factors"])
            if variation:
                seed = rule.seed_of(record.position)
                back.mul_(self._uneven_factors(back, variation, seed, record.position))
            if layer.placement:
                moved = layer.feedback - as_taken(layer, back)
                layer.feedback.copy_(as_stored(layer, moved, record.steps))
            else:
                layer.feedback.sub_(back)

    def _uneven_factors(self, like: Tensor, variation: float, seed: int, position: int) -> Tensor:
        if (key := (variation, seed, position, like.shape)) not in self._factors:
            self._factors[key] = varied(torch.ones_like(like), variation, seed, position)
        return self._factors[key].to(like)
