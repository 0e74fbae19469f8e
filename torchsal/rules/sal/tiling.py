"""Cut layers into tiles: small two-population networks that are simulated as one batch.

The gain is limited by the largest singular value of what is simulated together. A tile's is far
below its layer's, above all when a few directions dominate, and a tile fits in a core's first
cache. A neuron takes part in one tile at a time, so a layer's tiles take turns, in *rounds*.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

#: A tile joins up to SHORT neurons of a layer's smaller side with up to LONG of its larger side.
SHORT, LONG = 64, 128

Shape = tuple[int, int, int]


class Tiling:
    """The tiles of several layers, each given as ``(groups, out, in)``.

    Attributes:
        layer_of_tile: the position of each tile's layer.
        transposed: for each tile, whether its rows are inputs and not outputs.
        real: ``(tiles, SHORT, LONG)``, true where a slot holds a synapse.
        rounds: for each layer, how many turns its tiles need.
    """

    def __init__(self, shapes: Sequence[Shape], device: torch.device) -> None:
        self.sizes = [math.prod(shape) for shape in shapes]
        total, offset, indices, rounds = sum(self.sizes), 0, [], []
        for shape, size in zip(shapes, self.sizes, strict=True):
            index, turns = _cut(shape)
            indices.append(torch.where(index < 0, total, index + offset))
            rounds.append(turns)
            offset += size
        slots = torch.cat(indices)
        counts = torch.tensor([len(index) for index in indices], device="cpu")
        homes = slots.new_empty(total + 1)
        homes[slots.flatten()] = torch.arange(slots.numel(), device="cpu")

        narrow = torch.int32 if slots.numel() < 2**31 else torch.int64
        self._slots, self._homes = slots.flatten().to(device, narrow), homes[:-1].to(device, narrow)
        self.real = (slots < total).to(device)
        self.real_neurons = [self.real.any(1), self.real.any(2)]
        self.rounds = torch.tensor(rounds, device="cpu")
        self.layer_of_tile = torch.repeat_interleave(counts)
        flags = torch.tensor([n_out > n_in for _, n_out, n_in in shapes], device="cpu")
        self.transposed = flags[self.layer_of_tile].to(device)

    def cut(self, tensors: Sequence[Tensor]) -> Tensor:
        """Return the layers' values as float32 tiles, with 0 in the empty slots."""
        flat = [tensor.flatten().float() for tensor in tensors]
        values = torch.cat([*flat, flat[0].new_zeros(1)])
        return values.index_select(0, self._slots).view(-1, SHORT, LONG)

    def join(self, tiles: Tensor) -> Sequence[Tensor]:
        """Undo :meth:`cut`, into one flat tensor for each layer."""
        return tiles.flatten().index_select(0, self._homes).split(self.sizes)

    def by_layer(self, values: Tensor, reduce: str) -> Tensor:
        """Reduce one value for each tile to one for each layer, as float64 on the CPU."""
        result = torch.zeros(len(self.sizes), dtype=torch.float64, device="cpu")
        return result.scatter_reduce(
            0, self.layer_of_tile, values.cpu().double(), reduce, include_self=False
        )

    def by_tile(self, values: Tensor) -> Tensor:
        """Spread one value for each layer over its tiles, in a shape that broadcasts."""
        return values[self.layer_of_tile].float().to(self.real.device)[:, None, None]


def _cut(shape: Shape) -> tuple[Tensor, int]:
    """Return each slot's index into the flat layer, or −1, and the number of rounds."""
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
        return tiles, 1
    rows, columns = _deal(short, SHORT), _deal(long, LONG)
    bordered = torch.nn.functional.pad(index, (0, 1, 0, 1), value=-1)
    tiles = bordered[:, rows[:, None, :, None], columns[None, :, None, :]]
    return tiles.reshape(-1, SHORT, LONG), max(len(rows), len(columns))


def _deal(neurons: int, capacity: int) -> Tensor:
    """Deal neurons into the fewest equal sets, padded with −1.

    They are shuffled first, since neighbours (the pixels of one kernel) have similar weights.
    """
    sets = -(-neurons // capacity)
    dealt = torch.full((sets * capacity,), -1, device="cpu")
    generator = torch.Generator().manual_seed(neurons)
    dealt[:neurons] = torch.randperm(neurons, generator=generator, device="cpu")
    return dealt.view(capacity, sets).T
