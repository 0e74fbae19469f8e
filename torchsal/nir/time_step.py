"""Point to ``dt`` when neurons cannot fire at a time step that their graph does not record."""

import math
import warnings

import torch
from torch import nn

from torchsal.nir.modules import Scale
from torchsal.nn import LIF
from torchsal.nn.spiking.layers import SpikingLayer

# Neurons that need more steps than this from their strongest input are too slow to be meant so.
_MOST_STEPS_TO_FIRE = 100
# A membrane time constant below this many steps shows that a graph was written for about this step.
_PLAUSIBLE_TIME = 1000


def point_to_dt(model: nn.Sequential, dt: float, is_default: bool) -> None:
    """Name ``dt`` in the warnings of silent neurons, and warn now if the default cannot be meant.

    Args:
        model: What was loaded from a graph that records no time step.
        dt: The step that it was loaded with.
        is_default: Whether that is the default, and not the user's choice.
    """
    advice = (
        f"The NIR graph records no time step, and was loaded with dt={dt:g} s. Pass the step that "
        "it was written for to torchsal.nir.load: dt=1 if it counts time in steps, as Sinabs does."
    )
    for lif in model.modules():
        if isinstance(lif, LIF):
            silent, saturated = (advice if is_default else f"{x} {advice}" for x in lif.remedies)
            lif.remedies = silent, saturated
    steps = max(map(_steps_to_fire, [None, *model], model), default=0)
    if is_default and steps > _MOST_STEPS_TO_FIRE:
        warnings.warn(
            f"A layer needs about {steps:,.0f} steps of its strongest input to fire once. {advice}",
            stacklevel=3,
        )


@torch.no_grad()
def _steps_to_fire(before: nn.Module | None, module: nn.Module) -> float:
    """Estimate how long a layer's fastest neuron takes if each exciting input is 1 on each step.

    The result is 0 if there are no neurons, or if the time step is not what holds them back.
    """
    lif = module.neurons if isinstance(module, SpikingLayer) else module
    if not isinstance(lif, LIF) or torch.as_tensor(lif.tau_mem).min() < _PLAUSIBLE_TIME:
        return 0
    if isinstance(module, SpikingLayer):
        drive = module.weight.clamp(min=0).flatten(1).sum(1)
        drive = drive if module.bias is None else drive + module.bias.clamp(min=0)
    else:
        drive = before.factor if isinstance(before, Scale) else torch.ones(())
    strongest, threshold = float(drive.max()), float(torch.as_tensor(lif.threshold).min())
    return threshold / strongest if 0 < strongest < math.inf else 0
