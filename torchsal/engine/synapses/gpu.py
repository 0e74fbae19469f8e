"""``synapses`` in Triton kernels, for full tiles. ``reference`` says what each pass computes.

One program takes one tile. It reads each of its inputs once, and holds the tile in registers, also
through all power iterations. No size enters a kernel's specialisation, so each is compiled once.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchsal.engine.gpu import launch
from torchsal.engine.synapses import LONG, SHORT, TINY

_ROWS, _COLUMNS, _TINY = tl.constexpr(SHORT), tl.constexpr(LONG), tl.constexpr(TINY)
_LEAST_FLOAT = tl.constexpr(torch.finfo(torch.float32).tiny)
_MOST_FLOAT = tl.constexpr(torch.finfo(torch.float32).max)
# A thread then holds 32 values of each tile, which leaves room for several tiles.
_WARPS = 8
# The shapes that an output can have for one tile.
_TILE, _NEURONS, _NUMBER = (SHORT, LONG), (LONG + SHORT,), ()


def _run(kernel, tiles: int, *args) -> None:
    """The kernels take no strides, and their outputs are contiguous already."""
    args = tuple(x.contiguous() if isinstance(x, Tensor) else x for x in args)
    launch(kernel, tiles, *args, num_warps=_WARPS)


def _empty(like: Tensor, *shapes: tuple[int, ...]) -> tuple[Tensor, ...]:
    """Return an output of each shape for each tile of ``like``."""
    return tuple(like.new_empty(len(like), *shape, dtype=torch.float32) for shape in shapes)


@triton.jit
def _slots(tile):
    within = tl.arange(0, _ROWS)[:, None] * _COLUMNS + tl.arange(0, _COLUMNS)[None, :]
    return tile * (_ROWS * _COLUMNS) + within


@triton.jit
def _neurons(tile):
    """The places of a tile's columns and of its rows."""
    first = tile * (_COLUMNS + _ROWS)
    return first + tl.arange(0, _COLUMNS), first + _COLUMNS + tl.arange(0, _ROWS)


@triton.jit
def _store_by_neuron(sums, tile, values):
    columns, rows = _neurons(tile)
    tl.store(sums + columns, tl.sum(values, 0))
    tl.store(sums + rows, tl.sum(values, 1))


def locate(rows: Tensor, columns: Tensor, size: int) -> list[Tensor]:
    """The kernels add the offsets themselves, which is cheaper than reading their sums."""
    return [rows, columns]


@triton.jit
def _indices(rows, columns, tile, size):
    """Each slot's entry, and whether there is such an entry."""
    row = tl.load(rows + tile * _ROWS + tl.arange(0, _ROWS))
    column = tl.load(columns + tile * _COLUMNS + tl.arange(0, _COLUMNS))
    indices = row[:, None] + column[None, :]
    return indices, (indices >= 0) & (indices < size)


@triton.jit(do_not_specialize=["size"])
def _cut(tiles, entries, rows, columns, size: tl.int64):
    tile = tl.program_id(0).to(tl.int64)
    indices, exists = _indices(rows, columns, tile, size)
    tl.store(tiles + _slots(tile), tl.load(entries + indices, mask=exists, other=0.0))


@torch.library.custom_op("torchsal::cut", mutates_args=())
def cut(entries: Tensor, places: list[Tensor]) -> Tensor:
    (tiles,) = _empty(places[0], _TILE)
    _run(_cut, len(tiles), tiles, entries, *places, len(entries) - 1)
    return tiles


@triton.jit(do_not_specialize=["size"])
def _join(entries, tiles, rows, columns, size: tl.int64):
    tile = tl.program_id(0).to(tl.int64)
    indices, exists = _indices(rows, columns, tile, size)
    tl.store(entries + indices, tl.load(tiles + _slots(tile)), mask=exists)


@torch.library.custom_op("torchsal::join", mutates_args=())
def join(tiles: Tensor, places: list[Tensor], size: int) -> Tensor:
    entries = tiles.new_empty(size)
    _run(_join, len(tiles), entries, tiles, *places, size)
    return entries


@triton.jit
def _excess(own, exists, outlying):
    """How far each neuron of one side exceeds its limit, or 1."""
    usual = tl.sum(own) / tl.sum(exists.to(tl.float32))
    return tl.maximum(own / (outlying * usual + _TINY), 1.0)


@triton.jit
def _even_out(
    scales, inverses, sums, feedback, present, neurons, synapses, smallest, largest, outlying, signs
):
    tile = tl.program_id(0).to(tl.int64)
    slots, count = _slots(tile), tl.load(synapses + tile)
    values = tl.load(feedback + slots)
    squares = values * values
    mean = tl.sum(squares) / count
    is_in_range = (mean > 0) & (mean <= _MOST_FLOAT)
    squares = tl.where(is_in_range, squares, 0.0) / tl.where(is_in_range, mean, 1.0)
    factors = tl.rsqrt(squares + smallest)
    squares *= factors
    excess = tl.maximum(squares / (largest * tl.sum(squares) / count + _TINY), 1.0)
    factors /= excess
    squares /= excess
    columns, rows = _neurons(tile)
    factors /= _excess(tl.sum(squares, 0), tl.load(neurons + columns), outlying)[None, :]
    factors /= _excess(tl.sum(squares, 1), tl.load(neurons + rows), outlying)[:, None]
    scale = tl.sqrt(factors) * tl.load(signs + _slots(0))
    inverse = tl.load(present + slots) / scale
    tl.store(scales + slots, scale)
    tl.store(inverses + slots, inverse)
    _store_by_neuron(sums, tile, inverse * inverse)


@torch.library.custom_op("torchsal::even_out", mutates_args=())
def even_out(
    feedback: Tensor,
    present: Tensor,
    neurons: Tensor,
    synapses: Tensor,
    smallest: float,
    largest: float,
    outlying: float,
    signs: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    scales, inverses, sums = outputs = _empty(feedback, _TILE, _TILE, _NEURONS)
    given = feedback, present, neurons, synapses, smallest, largest, outlying, signs
    _run(_even_out, len(feedback), *outputs, *given)
    return scales, inverses, sums


@triton.jit
def _summarise(peaks, singular, sums, squares, values, scales, start, iterations: tl.constexpr):
    tile = tl.program_id(0).to(tl.int64)
    slots = _slots(tile)
    scaled = tl.load(values + slots) * tl.load(scales + slots)
    peak = tl.maximum(tl.max(tl.abs(scaled)), _LEAST_FLOAT)
    unit = scaled / peak
    vector = tl.load(start + tl.arange(0, _COLUMNS))
    for _ in range(iterations):
        vector /= tl.maximum(tl.sqrt(tl.sum(vector * vector)), 1e-12)
        vector = tl.sum(unit * tl.sum(unit * vector[None, :], 1)[:, None], 0)
    tl.store(peaks + tile, peak)
    tl.store(singular + tile, tl.sqrt(tl.sqrt(tl.sum(vector * vector))))
    _store_by_neuron(sums, tile, unit)
    _store_by_neuron(squares, tile, unit * unit)


@torch.library.custom_op("torchsal::summarise", mutates_args=())
def summarise(
    values: Tensor, scales: Tensor, start: Tensor, iterations: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    peak, singular, sums, squares = outputs = _empty(values, _NUMBER, _NUMBER, _NEURONS, _NEURONS)
    _run(_summarise, len(values), *outputs, values, scales, start, iterations)
    return peak, singular, sums, squares


@triton.jit
def _orient(to_rows, to_columns, weight, feedback, scales, gains, flips):
    tile = tl.program_id(0).to(tl.int64)
    slots = _slots(tile)
    factors = tl.load(scales + slots) * tl.load(gains + tile)
    forward, backward = tl.load(weight + slots) * factors, tl.load(feedback + slots) * factors
    is_flipped = tl.load(flips + tile) != 0
    tl.store(to_rows + slots, tl.where(is_flipped, backward, forward))
    tl.store(to_columns + slots, tl.where(is_flipped, forward, backward))


@torch.library.custom_op("torchsal::orient", mutates_args=())
def orient(
    weight: Tensor, feedback: Tensor, scales: Tensor, gains: Tensor, flips: Tensor | None
) -> tuple[Tensor, Tensor]:
    to_rows, to_columns = outputs = _empty(weight, _TILE, _TILE)
    flips = torch.zeros_like(gains) if flips is None else flips
    _run(_orient, len(weight), *outputs, weight, feedback, scales, gains, flips)
    return to_rows, to_columns


@triton.jit
def _halves(sums, differences, squares, g, factors):
    tile = tl.program_id(0).to(tl.int64)
    slots, factor = _slots(tile), tl.load(factors + tile)
    first, second = tl.load(g + _slots(2 * tile)), tl.load(g + _slots(2 * tile + 1))
    difference = first - second
    tl.store(sums + slots, (first + second) * factor)
    tl.store(differences + slots, difference * factor)
    tl.store(squares + tile, tl.sum(difference * difference))


@torch.library.custom_op("torchsal::halves", mutates_args=())
def halves(g: Tensor, factors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    both, difference, squares = outputs = _empty(g, _TILE, _TILE, _NUMBER)
    _run(_halves, len(g), *outputs, g, factors)
    return both, difference, squares


@triton.jit
def _gap_sums(gaps, sums, g, difference, to_gap, feedback, unit):
    tile, tiles = tl.program_id(0).to(tl.int64), tl.num_programs(0)
    slots = _slots(tile)
    factors = tl.load(to_gap + slots)
    gap = tl.load(g + slots) * factors
    tl.store(gaps + slots, gap)
    tl.store(sums + tile, tl.sum(gap * gap))
    noise = tl.load(difference + slots) * factors
    tl.store(sums + tile + tiles, tl.sum(noise * noise))
    size = tl.load(feedback + slots) * tl.load(unit + tile)
    tl.store(sums + tile + 2 * tiles, tl.sum(size * size))
    weights = factors * factors
    tl.store(sums + tile + 3 * tiles, tl.sum(weights))
    tl.store(sums + tile + 4 * tiles, tl.sum(weights * weights))


@torch.library.custom_op("torchsal::gap_sums", mutates_args=())
def gap_sums(
    g: Tensor, difference: Tensor, to_gap: Tensor, feedback: Tensor, unit: Tensor
) -> tuple[Tensor, Tensor]:
    (gap,), sums = _empty(g, _TILE), g.new_empty(5, len(g))
    _run(_gap_sums, len(g), gap, sums, g, difference, to_gap, feedback, unit)
    return gap, sums


@triton.jit
def _square_sums(sums, values, unit):
    tile = tl.program_id(0).to(tl.int64)
    scaled = tl.load(values + _slots(tile)) * tl.load(unit + tile)
    tl.store(sums + tile, tl.sum(scaled * scaled))


@torch.library.custom_op("torchsal::square_sums", mutates_args=())
def square_sums(values: Tensor, unit: Tensor) -> Tensor:
    (sums,) = _empty(values, _NUMBER)
    _run(_square_sums, len(values), sums, values, unit)
    return sums


cut.register_fake(lambda entries, places: _empty(places[0], _TILE)[0])
join.register_fake(lambda tiles, places, size: tiles.new_empty(size))
even_out.register_fake(lambda feedback, *_: _empty(feedback, _TILE, _TILE, _NEURONS))
summarise.register_fake(lambda values, *_: _empty(values, _NUMBER, _NUMBER, _NEURONS, _NEURONS))
orient.register_fake(lambda weight, *_: _empty(weight, _TILE, _TILE))
halves.register_fake(lambda g, _: _empty(g, _TILE, _TILE, _NUMBER))
gap_sums.register_fake(lambda g, *_: (*_empty(g, _TILE), g.new_empty(5, len(g))))
square_sums.register_fake(lambda values, _: _empty(values, _NUMBER)[0])
