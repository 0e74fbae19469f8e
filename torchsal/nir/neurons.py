"""From NIR's differential equations to neurons that take steps, by Euler's method."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchsal.nir.modules import LeakyIntegrator
from torchsal.nir.shapes import per_neuron
from torchsal.nir.topology import Stage
from torchsal.nn import LIF


class Stepping(NamedTuple):
    """What a graph leaves open about its neurons. :func:`torchsal.nir.load` describes each."""

    dt: float
    reset: str
    decay_reset: bool


def numbers(stage: Stage, name: str) -> Tensor:
    """Return a node's parameter in float64, and refuse one that is not finite."""
    values = torch.tensor(np.array(getattr(stage.node, name), np.float64), device="cpu")
    if not values.isfinite().all():
        stage.refuse(f"its {name} has NaN or infinite numbers")
    return values


def constants(stage: Stage, *names: str) -> list[Tensor]:
    """Return parameters of which each neuron may have its own, in one shape."""
    values = (per_neuron(stage, name, numbers(stage, name)) for name in names)
    return list(torch.broadcast_tensors(*values))


def lif_of(stage: Stage, stepping: Stepping) -> tuple[LIF, Tensor]:
    """Return a LIF whose v is measured from the reset, and the factor that its input needs."""
    r, threshold, reset = constants(stage, "r", "v_threshold", "v_reset")
    if (threshold <= reset).any():
        stage.refuse("its threshold is not above its reset")
    dt, tau_mem, tau_syn, rest = stepping.dt, torch.tensor(torch.inf), None, 0 * r
    if stage.kind == "IF":
        factor = r * dt
    else:
        decay = _decay(stage, "tau" if stage.kind == "LIF" else "tau_mem", dt)
        factor, tau_mem = r * (1 - decay), _time_of(decay)
        rest = constants(stage, "v_leak")[0] - reset
    if stage.kind == "CubaLIF":
        decay = _decay(stage, "tau_syn", dt)
        factor = factor * constants(stage, "w_in")[0] * (1 - decay)
        tau_syn = _shared(_time_of(decay))
    lif = LIF(
        _shared(tau_mem),
        _shared(threshold - reset),
        tau_syn=tau_syn,
        reset=stepping.reset,
        decay_reset=stepping.decay_reset,
        v_rest=_shared(rest),
    )
    return lif, factor


def integrators_of(stage: Stage, dt: float) -> Iterator[nn.Module]:
    """Yield the modules for an I, LI or CubaLI node."""
    if stage.kind == "I":
        (r,) = constants(stage, "r")
        yield _integrator(torch.ones_like(r), r * dt, 0 * r)
        return
    r, leak = constants(stage, "r", "v_leak")
    if stage.kind == "CubaLI":
        decay = _decay(stage, "tau_syn", dt)
        yield _integrator(decay, constants(stage, "w_in")[0] * (1 - decay), 0 * leak)
    decay = _decay(stage, "tau" if stage.kind == "LI" else "tau_mem", dt)
    yield _integrator(decay, r * (1 - decay), leak)


def narrowed(values: Tensor) -> Tensor:
    """Copy numbers into torch's default dtype, onto its default device."""
    return torch.tensor(values.numpy(), dtype=torch.get_default_dtype())


def _integrator(decay: Tensor, gain: Tensor, rest: Tensor) -> LeakyIntegrator:
    return LeakyIntegrator(narrowed(decay), narrowed(gain), narrowed(rest))


def _decay(stage: Stage, name: str, dt: float) -> Tensor:
    (tau,) = constants(stage, name)
    if tau.min() <= 0:
        stage.refuse(f"its {name} is not above 0")
    if tau.min() < dt * (1 - 1e-6):
        stage.refuse(
            f"its {name} of {tau.min():g} s is below the step of {dt:g} s. Pass a smaller dt"
        )
    return (1 - dt / tau).clamp(min=1e-30)


def _time_of(decay: Tensor) -> Tensor:
    """Return the time constant in steps, which is infinite for a decay of 1."""
    return 1 / decay.log().abs()


def _shared(values: Tensor) -> float | Tensor:
    return float(values.min()) if values.min() == values.max() else narrowed(values)
