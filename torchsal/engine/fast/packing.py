"""Pack a network's weights as narrow integers, since reading them is what a step costs."""

import math
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from torchsal.engine.fast.firing import NEVER_FIRES, bias_exponents, input_exponents
from torchsal.engine.fast.helpers.noise import neuron_keys
from torchsal.engine.fast.helpers.recursions import alpha_decay, exponential_decay
from torchsal.engine.fast.helpers.rows import LEVELS, padded, rows_per_sum
from torchsal.engine.fast.helpers.simd import aligned_zeros
from torchsal.engine.fast.neurons import ALPHA, EXPONENTIAL, RECTANGLE, SPREAD, Wiring
from torchsal.engine.jobs.populations import Network
from torchsal.neuron import values_of

# Beyond this many synapses, 16-bit weights no longer fit in a core's own cache.
_CACHED_SYNAPSES = 2**19
# 8 bits are used only if they change no neuron's weights by more than this share (rms).
_TOLERATED_ROUNDING = 0.02


def pack(network: Network) -> Wiring:
    """Convert a network to the kernel's layout.

    Each neuron's incoming weights are rounded to integers on a scale that its largest sets.
    """
    sizes, batch = network.sizes, network.batch
    starts = list(accumulate(map(padded, sizes), initial=0))
    weights = {pair: weight.to("cpu", torch.float32) for pair, weight in network.weights.items()}
    largest = [torch.full((batch, n), 1e-30, dtype=torch.float32, device="cpu") for n in sizes]
    for (post, _), weight in weights.items():
        largest[post] = torch.maximum(largest[post], weight.abs().amax(2))
    dtype = np.int8 if _eight_bits_suffice(weights, largest) else np.int16
    quanta = [peak / LEVELS[dtype] for peak in largest]

    offsets = [0, *accumulate(sizes[pre] * padded(sizes[post]) for post, pre in weights)]
    packed = aligned_zeros((batch, offsets[-1]), dtype)
    for index, ((post, pre), weight) in enumerate(weights.items()):
        rows = torch.from_numpy(packed)[:, offsets[index] : offsets[index + 1]]
        rounded = (weight / quanta[post][:, :, None]).round_()
        rows.view(batch, sizes[pre], -1)[:, :, : sizes[post]] = rounded.mT

    bias, scale = (aligned_zeros((batch, starts[-1]), np.float32) for _ in range(2))
    bias[:] = NEVER_FIRES
    tau = network.tau_ref
    psp = values_of(network.psp, tau).numpy()
    kind, decay = _how_to_compute(psp)
    amplitude = 1.0 if kind == SPREAD else float(psp[0])
    for start, size, own, quantum in zip(starts, sizes, network.biases, quanta, strict=False):
        own = own.detach().to("cpu", torch.float32)
        bias[:, start : start + size] = bias_exponents(own.numpy(), tau)
        scale[:, start : start + size] = input_exponents(amplitude) * quantum.numpy()

    projections = [(*pair, offset) for pair, offset in zip(weights, offsets, strict=False)]
    return Wiring(
        starts=np.array(starts, np.int64),
        sizes=np.array(sizes, np.int64),
        projections=np.array(projections, np.int64).reshape(-1, 3),
        weights=packed,
        per_sum=rows_per_sum(dtype),
        bias=bias,
        scale=scale,
        keys=neuron_keys(starts[-1]),
        tau_ref=tau,
        psp=kind,
        decay=decay,
        ring=len(psp) if kind in (RECTANGLE, SPREAD) else 1,
        taps=psp.astype(np.float32),
    )


def _how_to_compute(psp: np.ndarray) -> tuple[int, float]:
    """Return the cheapest kind of filter that gives this PSP, and its decay."""
    if (psp == psp[0]).all():
        return RECTANGLE, 0.0
    if decay := exponential_decay(psp):
        return EXPONENTIAL, decay
    if decay := alpha_decay(psp):
        return ALPHA, decay
    return SPREAD, 0.0


def _eight_bits_suffice(weights: dict[tuple[int, int], Tensor], largest: list[Tensor]) -> bool:
    if sum(weight[0].numel() for weight in weights.values()) <= _CACHED_SYNAPSES:
        return False
    for (post, _), weight in weights.items():
        rounding = largest[post] / LEVELS[np.int8] / math.sqrt(12)
        rms = weight.square().mean(2).sqrt()
        if ((rounding > _TOLERATED_ROUNDING * rms) & (rms > 0)).any():
            return False
    return True
