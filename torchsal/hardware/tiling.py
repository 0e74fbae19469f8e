"""Cut layers into tiles: small two-population networks that are simulated as one batch.

The gain is limited by the largest singular value of what is simulated together. A tile's is far
below its layer's, above all when a few directions dominate, and a tile fits in a core's first
cache. A neuron takes part in one tile at a time, so a layer's tiles take turns, in *rounds*.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

#: A tile joins up to SHORT neurons of a layer's smaller side with up to LONG of its larger side.
SHORT, LONG = 64, 128

Shape = tuple[int, int, int]


class Tiling:
    """The tiles of several layers, each given as ``(groups, out, in)``.

    What holds a number for each layer or tile is in NumPy, so that no decision waits for a device.

    Attributes:
        layer_of_tile: the position of each tile's layer.
        transposed: for each layer, whether its tiles' rows are inputs and not outputs.
        real: ``(tiles, SHORT, LONG)``, true where a slot holds a synapse.
        tile_sizes: each tile's number of synapses. ``synapses`` has the same on the device.
        rounds: for each layer, how many turns its tiles need.
    """

    def __init__(self, shapes: Sequence[Shape], device: torch.device) -> None:
        self.sizes = np.array([math.prod(shape) for shape in shapes])
        total, offset, indices = int(self.sizes.sum()), 0, []
        for shape, size in zip(shapes, self.sizes.tolist(), strict=True):
            index = _cut(shape)
            indices.append(torch.where(index < 0, total, index + offset))
            offset += size
        slots = torch.cat(indices)
        counts = np.array([len(index) for index in indices])
        homes = slots.new_empty(total + 1)
        homes[slots.flatten()] = torch.arange(slots.numel(), device="cpu")

        narrow = torch.int32 if slots.numel() < 2**31 else torch.int64
        self._slots, self._homes = slots.flatten().to(device, narrow), homes[:-1].to(device, narrow)
        real = slots < total
        self.real = real.to(device)
        sides = [real.any(1), real.any(2)]
        self.real_neurons = [side.to(device) for side in sides]
        self._empty = None if slots.numel() == total else ~self.real
        self._first_tiles = counts.cumsum() - counts
        self.tile_sizes = real.sum((1, 2)).numpy()
        self.synapses = torch.from_numpy(self.tile_sizes).float().to(device)
        self.rounds = np.array([count_rounds(shape) for shape in shapes])
        self.layer_of_tile = np.arange(len(shapes)).repeat(counts)
        self.transposed = np.array([n_out > n_in for _, n_out, n_in in shapes])

    def cut(self, tensors: Sequence[Tensor]) -> Tensor:
        """Return the layers' values as float32 tiles, with 0 in the empty slots."""
        flat = [tensor.flatten().float() for tensor in tensors]
        values = torch.cat([*flat, flat[0].new_zeros(1)])
        return values.index_select(0, self._slots).view(-1, SHORT, LONG)

    def join(self, tiles: Tensor) -> Sequence[Tensor]:
        """Undo :meth:`cut`, into one flat tensor for each layer."""
        return tiles.flatten().index_select(0, self._homes).split(self.sizes.tolist())

    def cleared(self, tiles: Tensor) -> Tensor:
        """Set the empty slots to 0, in place."""
        return tiles if self._empty is None else tiles.masked_fill_(self._empty, 0)

    def by_direction(self, weight: Tensor, feedback: Tensor) -> tuple[Tensor, Tensor]:
        """Return the synapses that reach each tile's rows, and those that reach its columns."""
        if self.transposed.all() or not self.transposed.any():
            return (feedback, weight) if self.transposed[0] else (weight, feedback)
        flags = self.by_tile(self.transposed)  # Torch's where() takes three times as long.
        return weight.lerp(feedback, flags), feedback.lerp(weight, flags)

    def summed_input(self, tiles: Tensor, is_feedback: bool) -> tuple[Tensor, Tensor]:
        """Sum W or B over the synapses of each neuron that it reaches: columns first, then rows."""
        reach_rows = self.by_tile(self.transposed == is_feedback)[:, 0]
        return tiles.sum(1) * (1 - reach_rows), tiles.sum(2) * reach_rows

    def by_layer(self, values: np.ndarray, reduce: np.ufunc) -> np.ndarray:
        """Reduce the last dimension from a value for each tile to one for each layer."""
        return reduce.reduceat(values, self._first_tiles, axis=-1)

    def average(self, means: np.ndarray) -> np.ndarray:
        """Turn a mean over each tile's synapses into the mean over each layer's."""
        return self.by_layer(means * self.tile_sizes, np.add) / self.sizes

    def by_tile(self, values: np.ndarray) -> Tensor:
        """Spread one value for each layer over its tiles, in a shape that broadcasts."""
        return self.on_device(values[self.layer_of_tile])

    def on_device(self, values: np.ndarray) -> Tensor:
        """Send one value for each tile to the device, in a shape that broadcasts."""
        return torch.from_numpy(values[:, None, None].astype(np.float32)).to(self.real.device)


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


def on_host(rows: Sequence[Tensor]) -> np.ndarray:
    """Fetch several values for each tile, in one read."""
    return torch.stack(list(rows)).cpu().numpy().astype(np.float64)


def norms(tiles: Tensor) -> Tensor:
    """Return each tile's Frobenius norm."""
    return torch.linalg.vector_norm(tiles, dim=(1, 2))


def _cut(shape: Shape) -> Tensor:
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
