"""Pack a network's weights as narrow integers, since reading them is what a step costs."""

import math
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from torchsal.engine.network import Network
from torchsal.engine.numba_backend.neurons import ALPHA, EXPONENTIAL, RECTANGLE, Wiring
from torchsal.engine.numba_backend.noise import BITS_PER_NAT, NEVER_FIRES, neuron_keys
from torchsal.engine.numba_backend.rows import LEVELS, padded, rows_per_sum
from torchsal.engine.simd import aligned_zeros
from torchsal.kernels import AlphaPSP, RectPSP

# Beyond this many synapses, 16-bit weights no longer fit in a core's own cache.
_CACHED_SYNAPSES = 2**19
# 8 bits are used only if they change no neuron's weights by more than this share (rms).
_TOLERATED_ROUNDING = 0.02


def pack(network: Network) -> Wiring:
    sizes, batch = network.sizes, network.batch
    starts = list(accumulate(map(padded, sizes), initial=0))
    weights = {pair: weight.to("cpu", torch.float32) for pair, weight in network.weights.items()}
    largest = [
        torch.full((batch, size), 1e-30, dtype=torch.float32, device="cpu") for size in sizes
    ]
    for (post, _), weight in weights.items():
        largest[post] = torch.maximum(largest[post], weight.abs().amax(2))
    dtype = np.int8 if _eight_bits_suffice(weights, largest) else np.int16
    quanta = [peak / LEVELS[dtype] for peak in largest]

    offsets = list(
        accumulate((sizes[pre] * padded(sizes[post]) for post, pre in weights), initial=0)
    )
    packed = aligned_zeros((batch, offsets[-1]), dtype)
    for index, ((post, pre), weight) in enumerate(weights.items()):
        rows = torch.from_numpy(packed)[:, offsets[index] : offsets[index + 1]]
        rounded = (weight / quanta[post][:, :, None]).round_()
        rows.view(batch, sizes[pre], -1)[:, :, : sizes[post]] = rounded.mT

    bias, scale = (aligned_zeros((batch, starts[-1]), np.float32) for _ in range(2))
    bias[:] = NEVER_FIRES
    psp, tau = network.psp, network.tau_ref
    amplitude = float(psp.kernel(tau)[0])
    for start, size, own, quantum in zip(starts, sizes, network.biases, quanta, strict=False):
        own = own.detach().to("cpu", torch.float32)
        bias[:, start : start + size] = (math.log(tau) - own.numpy()) * BITS_PER_NAT
        scale[:, start : start + size] = -amplitude * BITS_PER_NAT * quantum.numpy()

    if isinstance(psp, RectPSP):
        kind, decay = RECTANGLE, 0.0
    else:
        kind, decay = (
            ALPHA if isinstance(psp, AlphaPSP) else EXPONENTIAL,
            math.exp(-1 / psp.tau_syn),
        )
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
    )


def _eight_bits_suffice(weights: dict[tuple[int, int], Tensor], largest: list[Tensor]) -> bool:
    if sum(weight[0].numel() for weight in weights.values()) <= _CACHED_SYNAPSES:
        return False
    for (post, _), weight in weights.items():
        rounding = largest[post] / LEVELS[np.int8] / math.sqrt(12)
        spread = weight.square().mean(2).sqrt()
        if ((rounding > _TOLERATED_ROUNDING * spread) & (spread > 0)).any():
            return False
    return True
