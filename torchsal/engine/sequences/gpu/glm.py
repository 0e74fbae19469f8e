"""GLM neurons and the PSP filter, Σ_{d≥1} κ(d) · x(t − d).

A neuron's noise is a hash of its step's seed and its place. In a recurrent layer, the neurons
filter their own spikes before the product with V, so their output is all the history they need.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchsal.engine.gpu import launch
from torchsal.engine.gpu.masks import as_mask
from torchsal.engine.gpu.noise import hash_counter, uniform
from torchsal.engine.memory import upload
from torchsal.engine.sequences.gpu.blocks import launch_blocks, load_rows, own_neurons, send

# This many steps are loaded at once.
_CHUNK = tl.constexpr(8)
# A program of the filter reads its tile once for each lag, from the cache after the first time.
_TILE_STEPS, _TILE_NEURONS = 16, 128


def fire(u: Tensor, rest: Tensor, seeds: Tensor, tau_ref: int) -> tuple[Tensor, Tensor, Tensor]:
    _refuse_capture(u)
    u, rest, (steps, width) = u.contiguous(), rest.contiguous(), u.shape
    # A single seed travels as an argument, so that a loop over single steps uploads nothing.
    if steps == 1:
        seeds = u.new_full((1,), int(seeds), dtype=torch.int64)
    seeds = upload(seeds, u.device).contiguous()
    spikes, slopes, left = u.new_empty(u.shape), u.new_empty(u.shape), rest.new_empty(width)
    law = tau_ref, math.log(tau_ref)
    launch_blocks(_fire, width, u, rest, seeds, spikes, slopes, left, *law, steps)
    return spikes, slopes, left


def glm_forward(
    given: Tensor, psp: Tensor, seeds: Tensor, tau_ref: int, weight: Tensor | None
) -> tuple[Tensor, Tensor]:
    wide, (steps, width) = given.float().contiguous(), given.shape
    rest = wide.new_zeros(width, dtype=torch.int32)
    if weight is None:
        spikes, slopes, _ = fire(filtered(wide, psp, False), rest, seeds, tau_ref)
        return spikes.to(given.dtype), slopes
    _refuse_capture(given)
    spikes, slopes = given.new_empty(steps, width), wide.new_empty(steps, width)
    sent, matrix = wide.new_zeros(width // len(weight), len(weight)), weight.float().T
    arriving, law = torch.empty_like(sent), (tau_ref, math.log(tau_ref))
    tensors = wide, arriving, psp.contiguous(), rest, spikes, slopes, sent
    for t, seed in enumerate(seeds.tolist()):
        send(arriving, sent, matrix)
        launch_blocks(_recurrent_step, width, *tensors, *law, seed, t, min(len(psp), t + 1))
    return spikes, slopes


def glm_backward(
    error: Tensor, slopes: Tensor, psp: Tensor, feedback: Tensor | None
) -> tuple[Tensor, Tensor]:
    steps, width = error.shape
    if feedback is None:
        return filtered(error * slopes, psp, True).to(error.dtype), error.new_empty(0, width)
    of_u, of_sent = slopes.new_empty(steps, width), slopes.new_empty(steps, width)
    of_sent[-1].zero_()  # The last spikes reach nobody.
    rows, matrix = of_sent.view(steps, -1, len(feedback)).unbind(), feedback.float()
    arriving = torch.empty_like(rows[0])
    tensors = error.contiguous(), arriving, psp.contiguous(), slopes.contiguous(), of_u, of_sent
    for t in reversed(range(steps)):
        send(arriving, rows[t], matrix)
        launch_blocks(_recurrent_step_back, width, *tensors, t, min(len(psp), steps - t))
    return of_u.to(error.dtype), of_sent.to(error.dtype)


def filtered(signal: Tensor, psp: Tensor, backward: bool) -> Tensor:
    (steps, width), out = signal.shape, signal.new_empty(signal.shape)
    tiles = triton.cdiv(steps, _TILE_STEPS) * triton.cdiv(width, _TILE_NEURONS)
    tensors = signal.contiguous(), psp.float().contiguous(), out
    sizes = 1 if backward else -1, len(psp), steps, width
    launch(_filter, tiles, *tensors, *sizes, _TILE_STEPS, _TILE_NEURONS)
    return out


def _refuse_capture(like: Tensor) -> None:
    if like.device.type == "cuda" and torch.cuda.is_current_stream_capturing():
        raise RuntimeError(
            "GLM neurons with backend='triton' take their seeds from the CPU, so a CUDA graph "
            "would repeat the same noise on every replay. To capture them, use backend='torch'."
        )


@triton.jit(do_not_specialize=["direction", "lags", "steps"])
def _filter(
    signal,
    psp,
    out,
    direction,
    lags,
    steps: tl.int64,
    width: tl.int64,
    tile_steps: tl.constexpr,
    tile_neurons: tl.constexpr,
):
    """Filter one tile. ``direction`` is −1 to sum over earlier steps, and 1 for later ones."""
    # Tiles that follow each other in time share inputs, and so run side by side.
    tile, in_time = tl.program_id(0).to(tl.int64), (steps + tile_steps - 1) // tile_steps
    times = tile % in_time * tile_steps + tl.arange(0, tile_steps)[:, None]
    at = tile // in_time * tile_neurons + tl.arange(0, tile_neurons)[None, :]
    total, lag = tl.full([tile_steps, tile_neurons], 0, tl.float32), 0
    while lag < lags:
        source = times + direction * (lag + 1)
        is_real = (source >= 0) & (source < steps) & (at < width)
        values = tl.load(signal + source * width + at, is_real, 0.0)
        total += tl.load(psp + lag) * values.to(tl.float32)
        lag += 1
    tl.store(out + times * width + at, total, (times < steps) & (at < width))


@triton.jit
def _own_stream(block: tl.constexpr):
    """Return what sets this block's keys apart, since ``uniform`` repeats after 2³² places."""
    return hash_counter(0, tl.program_id(0).to(tl.int64) * block >> 32)


@triton.jit
def _draw(u, rest, key, at, tau_ref, midpoint):
    """Do ``glm_step``, and return the spikes, their slopes and the rest. ``midpoint`` is ln τ."""
    odds = tl.exp(-tl.abs(u - midpoint))  # of the less likely outcome, so that nothing overflows
    likelier, is_ready = 1 / (1 + odds), rest < 1
    fires = is_ready & (uniform(key, at) < tl.where(u > midpoint, likelier, odds * likelier))
    spikes = tl.where(u == u, fires.to(tl.float32), u)  # NaN stays NaN.
    slopes = is_ready.to(tl.float32) * odds * likelier * likelier
    return spikes, slopes, tl.where(fires, tau_ref - 1, tl.maximum(rest - 1, 0))


@triton.jit(do_not_specialize=["tau_ref", "steps"])
def _fire(
    potentials,
    rests,
    seeds,
    spikes,
    slopes,
    rests_left,
    tau_ref,
    midpoint,
    steps: tl.int64,
    width: tl.int64,
    block: tl.constexpr,
):
    at, exists, width = own_neurons(width, block)
    rest, stream = tl.load(rests + at, exists, 0), _own_stream(block)
    t = tl.cast(0, tl.int64)
    while t < steps:
        u = load_rows(potentials + t * width + at, width, exists, steps - t, _CHUNK)
        for k in tl.static_range(_CHUNK):
            here, is_real = (t + k) * width + at, as_mask(t + k < steps)
            key = tl.load(seeds + t + k, is_real, 0).to(tl.uint64) ^ stream
            fired, slope, left = _draw(u[k], rest, key, at, tau_ref, midpoint)
            rest = tl.where(is_real, left, rest)
            tl.store(spikes + here, fired, exists & is_real)
            tl.store(slopes + here, slope, exists & is_real)
        t += _CHUNK
    tl.store(rests_left + at, rest, exists)


@triton.jit
def _weigh_history(latest, pointers, stride, exists, psp, lags):
    """Return κ(1) · ``latest`` + Σ_{d≥1} κ(d + 1) · the row that is d strides from ``pointers``."""
    total, lag = tl.load(psp) * latest, 1
    while lag < lags:
        heights = load_rows(psp + lag, 1, True, lags - lag, _CHUNK)
        rows = load_rows(pointers + lag * stride, stride, exists, lags - lag, _CHUNK)
        for k in tl.static_range(_CHUNK):
            total += heights[k] * rows[k]
        lag += _CHUNK
    return total


@triton.jit(do_not_specialize=["tau_ref", "seed", "t", "lags"])
def _recurrent_step(
    given,
    arriving,
    psp,
    rests,
    spikes,
    slopes,
    sent,
    tau_ref,
    midpoint,
    seed: tl.int64,
    t: tl.int64,
    lags,
    width: tl.int64,
    block: tl.constexpr,
):
    """Fire on step t, and write the PSPs that are ``sent`` through V to the next step."""
    at, exists, width = own_neurons(width, block)
    here, key = t * width + at, tl.cast(seed, tl.uint64) ^ _own_stream(block)
    u = tl.load(given + here, exists, 0.0) + tl.load(arriving + at, exists, 0.0)
    fired, slope, rest = _draw(u, tl.load(rests + at, exists, 0), key, at, tau_ref, midpoint)
    tl.store(sent + at, _weigh_history(fired, spikes + here, -width, exists, psp, lags), exists)
    tl.store(spikes + here, fired, exists)
    tl.store(slopes + here, slope, exists)
    tl.store(rests + at, rest, exists)


@triton.jit(do_not_specialize=["t", "lags"])
def _recurrent_step_back(
    errors,
    arriving,
    psp,
    slopes,
    of_u,
    of_sent,
    t: tl.int64,
    lags,
    width: tl.int64,
    block: tl.constexpr,
):
    """Write the gradient of u on step t, and that of V · S on the step before."""
    at, exists, width = own_neurons(width, block)
    here = t * width + at
    error = tl.load(errors + here, exists, 0.0).to(tl.float32) + tl.load(arriving + at, exists, 0.0)
    gradient = error * tl.load(slopes + here, exists, 0.0)
    later = _weigh_history(gradient, of_u + here, width, exists, psp, lags)
    tl.store(of_u + here, gradient, exists)
    tl.store(of_sent + here - width, later, exists & as_mask(t > 0))
