"""Cut layers into tiles.

The gain is limited by the largest singular value of what is simulated together. A tile's is far
below its layer's, above all when a few directions dominate, and a tile fits in a core's first
cache. A neuron takes part in one tile at a time, so a layer's tiles take turns, in *rounds*.

A tile joins up to SHORT neurons of a layer's smaller side with up to LONG of its larger side.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate, product
from typing import NamedTuple

import torch
from torch import Tensor

from torchsal.engine.memory import upload
from torchsal.engine.synapses import LONG as LONG
from torchsal.engine.synapses import SHORT as SHORT
from torchsal.engine.synapses import load_passes

# Offsets count a neuron's group in this unit, which is beyond any index.
_FAR = 2**40

#: A layer as ``(groups, out, in)``.
Shape = tuple[int, int, int]


class Tiling:
    """Turns values in the shapes of some layers into one batch of tiles, and back.

    Tiles are ``(SHORT, LONG)``, so that any layers can share a batch. Those of a layer that
    ``is_alone`` are ``(out, in)``, and no larger than they must be.

    Attributes:
        counts: The number of tiles of each layer.
        flipped: For each layer, whether the rows of its tiles are its inputs.
        passes: The backend's passes over such tiles, as in ``engine.synapses``.
    """

    def __init__(
        self,
        shapes: Sequence[Shape],
        device: torch.device,
        is_alone: bool,
        backend: str | None = None,
    ) -> None:
        rows, columns = zip(*(_indices(shape, device, is_alone) for shape in shapes), strict=True)
        self.counts, self._sizes = [len(x) for x in rows], [math.prod(x) for x in shapes]
        self.flipped = [n_out > n_in and not is_alone for _, n_out, n_in in shapes]
        starts = torch.tensor([0, *accumulate(self._sizes[:-1])], device="cpu")
        starts = starts.repeat_interleave(torch.tensor(self.counts, device="cpu"))
        self._rows = torch.cat(rows) + upload(starts, device)[:, None]
        self._columns = torch.cat(columns)
        self.passes = load_passes(backend, device, (rows[0].shape[1], columns[0].shape[1]))
        self._places = self.passes.locate(self._rows, self._columns, sum(self._sizes))

    def present(self) -> Tensor:
        """Return tiles that are 1 where a slot holds a synapse, and otherwise 0."""
        rows, columns = (self._rows // _FAR).float(), (self._columns // _FAR).float()
        return (rows[:, :, None] + columns[:, None, :]).eq_(0)

    def cut(self, tensors: Sequence[Tensor]) -> Tensor:
        """Return the layers' values as float32 tiles, with 0 in the empty slots."""
        flat = [upload(values.flatten(), self._rows.device) for values in tensors]
        entries = torch.cat([*flat, flat[0].new_zeros(1)]).float()
        return self.passes.cut(entries, self._places)

    def join(self, tiles: Tensor) -> list[Tensor]:
        """Undo :meth:`cut`, into one flat tensor for each layer. They are views of one tensor."""
        entries = self.passes.join(tiles, self._places, sum(self._sizes))
        return list(entries.split(self._sizes))


def count_rounds(shape: Shape) -> int:
    """Return how many turns the tiles of a layer need."""
    short, long = sorted(shape[1:])
    return max(-(-short // SHORT), -(-long // LONG))


def count_tiles(shape: Shape) -> int:
    """Return how many tiles a layer has, without cutting it."""
    groups, (short, long) = shape[0], sorted(shape[1:])
    if short <= SHORT and long <= LONG:
        return -(-groups // min(SHORT // short, LONG // long))
    return groups * -(-short // SHORT) * -(-long // LONG)


class Block(NamedTuple):
    """The part ``where`` of a layer whose shape is ``whole``."""

    whole: Shape
    where: tuple[slice, ...]

    @property
    def shape(self) -> Shape:
        groups, n_out, n_in = (side.stop - side.start for side in self.where)
        return groups, n_out, n_in

    def of(self, values: Tensor) -> Tensor:
        """Return this part of a tensor that has an entry for each of the layer's weights."""
        return values if self.shape == self.whole else values.reshape(self.whole)[self.where]

    def put(self, part: Tensor, values: Tensor | None) -> Tensor:
        """Write this part into the layer's flat ``values``, which are made if there are none."""
        if self.shape == self.whole:
            return part
        values = part.new_empty(math.prod(self.whole)) if values is None else values
        values.view(self.whole)[self.where] = part.view(self.shape)
        return values


def blocks_of(shape: Shape, most_tiles: float) -> list[Block]:
    """Halve a layer's groups, or else its longer side, until no block has more than these tiles."""
    groups, n_out, n_in = shape
    while count_tiles((groups, n_out, n_in)) > most_tiles:
        # A cut at a multiple of a tile's side leaves no more empty slots than the whole had.
        if groups > 1:
            groups = -(-groups // 2)
        elif n_out > n_in:
            n_out = -(-n_out // (2 * LONG)) * LONG
        else:
            n_in = -(-n_in // (2 * LONG)) * LONG
    sides = (
        [slice(start, min(start + step, size)) for start in range(0, size, step)]
        for size, step in zip(shape, (groups, n_out, n_in), strict=True)
    )
    return [Block(shape, where) for where in product(*sides)]


# An entry takes a twentieth of the memory of its layer's B.
@lru_cache(maxsize=1024)
def _indices(shape: Shape, device: torch.device, is_alone: bool) -> tuple[Tensor, Tensor]:
    """Return an offset for each row and each column. Their sum is a slot's index in the flat layer.

    A row adds a multiple of ``_FAR`` that tells its group from the others of its tile, and a column
    subtracts that multiple. A place without a neuron adds more than any column subtracts. So the
    sum is far out of range for every slot that holds no synapse.
    """
    groups, n_out, n_in = shape
    sides = [(n_out, n_in), (n_in, 1)]  # the neurons of each side, and their stride
    (short, row_stride), (long, column_stride) = sides[::-1] if n_out > n_in else sides
    if short <= SHORT and long <= LONG:
        # Small groups share a tile, each in its own block of the diagonal.
        share = min(SHORT // short, LONG // long)
        rows, columns = _in_turn(groups, short, share, SHORT), _in_turn(groups, long, share, LONG)
    else:
        group = torch.arange(groups, device="cpu")[:, None, None, None]
        rows, columns = _deal(short, SHORT)[:, None], _deal(long, LONG)
        tiles = groups, len(rows), len(columns), -1
        rows = (group * short + rows).where(rows >= 0, -1).expand(tiles).flatten(0, 2)
        columns = (group * long + columns).where(columns >= 0, -1).expand(tiles).flatten(0, 2)
    if is_alone:
        rows, columns = (x[:, : int((x >= 0).sum(1).max())] for x in (rows, columns))
    first = rows // short * (n_out * n_in) + rows // short % SHORT * _FAR
    rows = (first + rows % short * row_stride).where(rows >= 0, SHORT * _FAR)
    first = -(columns // long % SHORT) * _FAR
    columns = (first + columns % long * column_stride).where(columns >= 0, SHORT * _FAR)
    if is_alone and n_out > n_in:
        rows, columns = columns, rows
    return upload(rows, device), upload(columns, device)


def _in_turn(groups: int, neurons: int, share: int, capacity: int) -> Tensor:
    """Number the neurons of all groups, and give each tile those of ``share`` groups, then −1."""
    places = torch.arange(capacity, device="cpu")
    numbers = torch.arange(0, groups, share, device="cpu")[:, None] * neurons + places
    return numbers.where((places < share * neurons) & (numbers < groups * neurons), -1)


def _deal(neurons: int, capacity: int) -> Tensor:
    """Deal neurons into the fewest equal sets, padded with −1.

    They are shuffled first, since neighbours (the pixels of one kernel) have similar weights.
    """
    sets = -(-neurons // capacity)
    dealt = torch.full((sets * capacity,), -1, device="cpu")
    generator = torch.Generator().manual_seed(neurons)
    dealt[:neurons] = torch.randperm(neurons, generator=generator, device="cpu")
    return dealt.view(capacity, sets).T
