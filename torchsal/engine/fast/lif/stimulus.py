"""The drive of the lower population."""

from collections.abc import Iterator

import numpy as np

from torchsal.engine.fast.helpers.compiled import kernel
from torchsal.engine.fast.helpers.noise import hash_counter, uniform
from torchsal.engine.fast.helpers.simd import aligned_zeros, convert, full, pointer, where
from torchsal.engine.fast.lif.strips import LANES, get, put, run_strips, to_strips
from torchsal.engine.jobs.lif import Drive, driven_count

# Steps times neurons of one stretch. It bounds the memory, and the wait after Ctrl-C.
_STRETCH = 2**23
_LONGEST_STRETCH = 2**16


def stimulus(
    neurons: int, steps: int, drive: Drive, *, seed: int, receivers: int = 0
) -> Iterator[np.ndarray]:
    """Yield spike counts as (strips, steps, LANES), one stretch of time after another."""
    generator = np.random.default_rng(seed)
    keys = to_strips(generator.integers(2**32, size=neurons, dtype=np.uint32), np.uint32)
    chances, driven, block = np.array(drive.tails, np.float32), driven_count(neurons), drive.block
    stretch = block * max(min(_STRETCH // max(neurons, receivers), _LONGEST_STRETCH) // block, 1)
    for start in range(0, steps, stretch):
        length = min(stretch, steps - start)
        lots = generator.random((-(-length // block), neurons))
        chosen = lots <= np.partition(lots, driven - 1)[:, driven - 1, None]
        is_on = to_strips(chosen.T, np.int32)
        counts = aligned_zeros((len(keys), length, LANES), np.uint8)
        run_strips(_draw, len(keys), counts, is_on, keys, chances, np.uint64(seed), start, block)
        yield counts


@kernel
def _draw(
    strip: int,
    counts: np.ndarray,
    is_on: np.ndarray,
    keys: np.ndarray,
    tails: np.ndarray,
    seed: np.uint64,
    start: int,
    block: int,
) -> None:
    out, own_keys = pointer(counts[strip], 0), get(pointer(keys, 0), strip)
    for index in range(is_on.shape[1]):
        driven = get(pointer(is_on[strip], 0), index) > 0
        for step in range(index * block, min((index + 1) * block, counts.shape[1])):
            draw = where(driven, uniform(own_keys, hash_counter(seed, start + step)), 1.0)
            count = full(0, np.uint8, LANES)
            for at_least in range(len(tails)):
                count = count + convert(draw < tails[at_least], np.uint8)
            put(out, step, count)
