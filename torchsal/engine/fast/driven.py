"""Neurons whose potentials are given, as in the spiking layers."""

from functools import partial
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchsal.engine.fast import firing
from torchsal.engine.fast.firing import LANES
from torchsal.engine.fast.helpers.compiled import inlined, kernel, run_briefly
from torchsal.engine.fast.helpers.noise import hash_counter, neuron_keys, uniform
from torchsal.engine.fast.helpers.simd import convert, empty_floats, load, pointer, store, where

#: This many neurons share a step's key, and have keys of their own.
TILE = 4096


def fire(u: Tensor, rest: Tensor, noise: Tensor, tau_ref: int) -> tuple[Tensor, Tensor, Tensor]:
    """Draw spikes for given potentials; see ``Backend.fire``."""
    potentials, left = _in_lanes(u, torch.float32), _in_lanes(rest, torch.int32).clone()
    spikes = torch.from_numpy(empty_floats(*potentials.shape))
    ready = torch.from_numpy(np.empty(potentials.shape, np.bool_))
    outputs = left.numpy(), spikes.numpy(), ready.numpy().view("uint8")
    work = partial(_fire, potentials.numpy(), tau_ref, noise.numpy(), neuron_keys(TILE), *outputs)
    run_briefly(work, -(-potentials.shape[1] // TILE), potentials.numel())
    return _like(u, spikes), _like(u, ready, torch.bool), _like(rest, left)


def pass_back(u: Tensor, ready: Tensor, error: Tensor, tau_ref: int) -> Tensor:
    """Multiply the errors by the slope of the firing probability; see ``Backend.pass_back``."""
    potentials, errors = _in_lanes(u, torch.float32), _in_lanes(error, torch.float32)
    could_fire = _in_lanes(ready, torch.bool).numpy().view("uint8")
    out = torch.from_numpy(empty_floats(*errors.shape))
    work = partial(_pass_back, potentials.numpy(), tau_ref, could_fire, errors.numpy(), out.numpy())
    run_briefly(work, len(out), out.numel())
    return _like(u, out)


def _in_lanes(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """Make a tensor contiguous, move it to the CPU, and pad it to whole vectors."""
    tensor, padding = tensor.detach().to("cpu", dtype), -tensor.shape[-1] % LANES
    return (F.pad(tensor, (0, padding)) if padding else tensor).contiguous()


def _like(given: Tensor, result: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Undo :func:`_in_lanes`: drop the padding, and restore the device and dtype of ``given``."""
    if result.shape != given.shape:
        result = result[..., : given.shape[-1]].clone()
    return result.to(given.device, dtype or given.dtype)


@inlined
def spike_or_nan(spike: Any, u: Any) -> Any:
    """Return the spike as a float, or NaN where the potential is NaN."""
    return where((u > 0.0) | (u < 1.0), convert(spike, np.float32), u)


@inlined
def gradient_factor(exponent: Any, ready: Any) -> Any:
    """Return the slope of the firing probability, or 0 where a neuron is refractory.

    Far from the threshold it is exactly 0, or gradients would turn into slow subnormal numbers.
    """
    own = firing.slope(firing.odds_of(exponent))
    return where(ready & (own > 1e-12), own, 0.0)


@kernel
def _fire(
    potentials: np.ndarray,
    tau_ref: int,
    seeds: np.ndarray,
    keys: np.ndarray,
    rest: np.ndarray,
    spikes: np.ndarray,
    could_fire: np.ndarray,
    first_tile: int,
    end_tile: int,
) -> None:
    steps, width = potentials.shape
    midpoint, resting = firing.midpoint_of(tau_ref), pointer(rest, 0)
    for t in range(steps):
        given, drawn = pointer(potentials, t * width), pointer(spikes, t * width)
        for start in range(first_tile * TILE, end_tile * TILE, TILE):
            key = hash_counter(np.uint64(seeds[t]), start)
            for i in range(start, min(start + TILE, width), LANES):
                u, waiting = load(given, i, LANES), load(resting, i, LANES)
                draw = uniform(load(pointer(keys, 0), i - start, LANES), key)
                spike = firing.spikes_of(firing.exponent_of(u, midpoint), draw, waiting)
                store(resting, i, firing.rested(waiting, spike, tau_ref))
                store(drawn, i, spike_or_nan(spike, u))
                ready = convert(firing.is_ready(waiting), np.uint8)
                store(pointer(could_fire, t * width), i, ready)


@kernel
def _pass_back(
    potentials: np.ndarray,
    tau_ref: int,
    could_fire: np.ndarray,
    error: np.ndarray,
    out: np.ndarray,
    first_step: int,
    end_step: int,
) -> None:
    width, midpoint = out.shape[1], firing.midpoint_of(tau_ref)
    for i in range(first_step * width, end_step * width, LANES):
        exponent = firing.exponent_of(load(pointer(potentials, 0), i, LANES), midpoint)
        factor = gradient_factor(exponent, load(pointer(could_fire, 0), i, LANES) > 0)
        store(pointer(out, 0), i, load(pointer(error, 0), i, LANES) * factor)
