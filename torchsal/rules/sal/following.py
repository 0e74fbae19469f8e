"""B takes each step that the optimizer gives W, for ``SAL(follow=True)``.

A step is local: it is made of the activity and the error at a synapse's two ends. It never closes
a gap between W and B, so that is left to the spikes. On a chip, the same step has another effect
on B than on W. Each synapse there multiplies it by a factor, which ``local/factors.py`` learns.
"""

from collections.abc import Sequence
from typing import TypedDict

import torch
from torch import Tensor

from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.rules.core.base import Rule
from torchsal.rules.core.weights import are_finite, as_stored, as_taken, check_weights, varied

#: The position, name and layer of each that an optimizer's step is for.
Due = Sequence[tuple[int, str, ReciprocalLayer]]


class Followed(TypedDict):
    """What passes between a layer's phases and its following, in ``rule.state["local"]``.

    Attributes:
        chip: The chip that the factors were learned on.
        factors: What each synapse multiplies W's steps by, in the weight's shape.
        steps: The sum of W's steps since the latest phase.
    """

    chip: str
    factors: Tensor
    steps: Tensor


def start_following(layer: ReciprocalLayer, factors: Tensor) -> Followed:
    """Return the record with which a phase hands over the factors that it has learned."""
    factors = factors.view(layer.feedback.shape)
    return Followed(chip=chip_of(layer), factors=factors, steps=torch.zeros_like(factors))


def followed_by(rule: Rule, position: int, layer: ReciprocalLayer) -> Followed | None:
    """Find a layer's record, unless it is of another chip than the layer is on now."""
    own: Followed | None = rule.state.get("local", {}).get(position, {}).get("following")
    if own is None or own["chip"] != chip_of(layer):
        return None
    device = layer.feedback.device  # The model may have moved, or the state may have been loaded.
    own["factors"], own["steps"] = own["factors"].to(device), own["steps"].to(device)
    return own


def chip_of(layer: ReciprocalLayer) -> str:
    """Return a text that names the layer's substrate and its place on it."""
    return repr(layer.placement and (layer.substrate, layer.placement.number))


class Follower:
    """Keeps W only for the time of a step, so weights that are loaded or set never reach B."""

    def __init__(self, variation: float) -> None:
        self._variation = variation
        self._before: dict[str, Tensor] = {}
        self._factors: dict[tuple[int, int, torch.Size], Tensor] = {}

    def remember(self, due: Due) -> None:
        """Copy each trained W, ahead of the optimizer's step."""
        for _, name, layer in due:
            if any(each.requires_grad for each in layer.sources()):
                weight = layer.present_weight()
                dtype = torch.promote_types(weight.dtype, torch.float32)
                self._before[name] = weight.to(dtype, copy=True)

    def follow(self, rule: Rule) -> None:
        """Give each B the step that its W has taken. If any step is not finite, no B changes."""
        due, before, self._before = rule.due_layers(rule.layers), self._before, {}
        backwards = [
            (position, layer, before[name].sub_(layer.present_weight()))
            for position, name, layer in due
            if name in before and not layer.feedback.is_meta
        ]
        if not are_finite([step for _, _, step in backwards]):
            check_weights({name: layer for _, name, layer in due})
        for position, layer, step in backwards:
            if followed := followed_by(rule, position, layer):
                followed["steps"] = followed["steps"] - step
                step.mul_(followed["factors"])
            if self._variation:
                step.mul_(self._factor(step, rule.seed_of(position), position))
            if layer.placement:
                moved = layer.feedback - as_taken(layer, step)
                layer.feedback.copy_(as_stored(layer, moved, rule.steps_of(position)))
            else:
                layer.feedback.sub_(step)

    def _factor(self, like: Tensor, seed: int, position: int) -> Tensor:
        if (key := (seed, position, like.shape)) not in self._factors:
            self._factors[key] = varied(torch.ones_like(like), self._variation, seed, position)
        return self._factors[key].to(like)
