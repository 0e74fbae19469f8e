"""Cut layers into tiles.

The gain is limited by the largest singular value of what is simulated together. A tile's is far
below its layer's, above all when a few directions dominate, and a tile fits in a core's first
cache. A neuron takes part in one tile at a time, so a layer's tiles take turns, in *rounds*.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

#: A tile joins up to SHORT neurons of a layer's smaller side with up to LONG of its larger side.
SHORT, LONG = 64, 128

#: A layer as ``(groups, out, in)``.
Shape = tuple[int, int, int]


class Tiling:
    """Turns values in the shapes of some layers into one batch of tiles, and back.

    Tiles are ``(SHORT, LONG)``, so that any layers can share a batch. Those of a layer that
    ``is_alone`` are ``(out, in)``, and no larger than they must be.

    Attributes:
        counts: The number of tiles of each layer.
        flipped: For each layer, whether the rows of its tiles are its inputs.
    """

    def __init__(self, shapes: Sequence[Shape], device: torch.device, is_alone: bool) -> None:
        self._indices = [_indices(shape, device, is_alone) for shape in shapes]
        self.counts = [len(each.slots) for each in self._indices]
        self.flipped = [n_out > n_in and not is_alone for _, n_out, n_in in shapes]

    def present(self) -> Tensor:
        """Return tiles that are 1 where a slot holds a synapse, and otherwise 0."""
        return torch.cat([each.present for each in self._indices]).float()

    def cut(self, tensors: Sequence[Tensor]) -> Tensor:
        """Return the layers' values as float32 tiles, with 0 in the empty slots."""
        first = self._indices[0].slots
        tiles = first.new_empty(sum(self.counts), *first.shape[1:], dtype=torch.float32)
        for values, own, index in zip(
            tensors, tiles.split(self.counts), self._indices, strict=True
        ):
            padded = torch.cat([values.flatten().to(tiles), tiles.new_zeros(1)])
            torch.index_select(padded, 0, index.slots.view(-1), out=own.view(-1))
        return tiles

    def join(self, tiles: Tensor) -> list[Tensor]:
        """Undo :meth:`cut`, into one flat tensor for each layer."""
        layers = zip(tiles.split(self.counts), self._indices, strict=True)
        return [own.flatten().index_select(0, index.homes) for own, index in layers]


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

    @property
    def is_last(self) -> bool:
        return tuple(side.stop for side in self.where) == self.whole

    def of(self, values: Tensor) -> Tensor:
        """Return this part of a tensor that has an entry for each of the layer's weights."""
        return values if self.shape == self.whole else values.reshape(self.whole)[self.where]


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


class _Indices(NamedTuple):
    """Each slot's entry of the flat layer, each entry's slot, and the slots that have an entry."""

    slots: Tensor
    homes: Tensor
    present: Tensor


# A model has few distinct shapes, and their indices cost as much as an update of B.
@lru_cache(maxsize=32)
def _indices(shape: Shape, device: torch.device, is_alone: bool) -> _Indices:
    slots, size = _slots(shape), math.prod(shape)
    if is_alone:
        rows, columns = (int((slots >= 0).any(dim).sum(1).max()) for dim in (2, 1))
        slots = slots[:, :rows, :columns]
        slots = slots.mT if shape[1] > shape[2] else slots
    present = slots >= 0
    slots = slots.where(present, size).contiguous()  # An empty slot reads the 0 past the end.
    homes = slots.new_empty(size + 1)
    homes[slots.view(-1)] = torch.arange(slots.numel(), device="cpu")
    narrow = torch.int32 if slots.numel() < 2**31 else torch.int64
    return _Indices(
        slots.to(device, narrow), homes[:-1].to(device, narrow), present.contiguous().to(device)
    )


def _slots(shape: Shape) -> Tensor:
    """Return each slot's index into the flat layer, or −1."""
    index = torch.arange(math.prod(shape), device="cpu").view(shape)
    if shape[1] > shape[2]:
        index = index.mT
    groups, short, long = index.shape
    if short <= SHORT and long <= LONG:
        # Small groups share a tile, each in its own block of the diagonal.
        share = min(SHORT // short, LONG // long)
        group = torch.arange(groups, device="cpu")[:, None, None]
        rows = group % share * short + torch.arange(short, device="cpu")[:, None]
        columns = group % share * long + torch.arange(long, device="cpu")
        tiles = index.new_full((-(-groups // share), SHORT, LONG), -1)
        tiles[group // share, rows, columns] = index
        return tiles
    rows, columns = _deal(short, SHORT), _deal(long, LONG)
    bordered = torch.nn.functional.pad(index, (0, 1, 0, 1), value=-1)
    tiles = bordered[:, rows[:, None, :, None], columns[None, :, None, :]]
    return tiles.reshape(-1, SHORT, LONG)


def _deal(neurons: int, capacity: int) -> Tensor:
    """Deal neurons into the fewest equal sets, padded with −1.

    They are shuffled first, since neighbours (the pixels of one kernel) have similar weights.
    """
    sets = -(-neurons // capacity)
    dealt = torch.full((sets * capacity,), -1, device="cpu")
    generator = torch.Generator().manual_seed(neurons)
    dealt[:neurons] = torch.randperm(neurons, generator=generator, device="cpu")
    return dealt.view(capacity, sets).T
