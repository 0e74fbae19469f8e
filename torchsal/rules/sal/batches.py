"""Which layers are simulated together or in blocks, and whether that fits in memory."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchsal.engine.backend import backend_name
from torchsal.engine.memory import require_memory, torch_scratch
from torchsal.hardware.simulated import SimulationSettings
from torchsal.hardware.tiling import LONG, SHORT, Shape, count_tiles
from torchsal.neuron import values_of
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.finding import Layers

# Layers are simulated together up to this many tiles, which bounds the scratch memory.
_BATCH_TILES = 256
_BYTES_PER_SLOT, _BYTES_PER_SLOT_ALONE = 96, 256


def batches_of(layers: Layers, runs_alone: Callable[[ReciprocalLayer], bool]) -> list[Layers]:
    """Group neighbouring layers of one device, except for those that run alone."""
    batches: list[dict[str, ReciprocalLayer]] = []
    device, room = None, 0
    for name, layer in layers.items():
        tiles = count_tiles(layer.matrix_shape)
        if layer.feedback.device != device or tiles > room or runs_alone(layer):
            batches.append({})
            device, room = layer.feedback.device, 0 if runs_alone(layer) else _BATCH_TILES
        batches[-1][name] = layer
        room -= tiles
    return list(batches)


class Block(NamedTuple):
    """A part of a large ideal layer, which is simulated as if it were a layer of its own.

    Attributes:
        where: Where it lies in the layer's ``(groups, out, in)``.
        weight: That part of W.
        feedback: That part of B.
    """

    where: tuple[slice, ...]
    weight: Tensor
    feedback: Tensor
    placement: None = None

    @property
    def matrix_shape(self) -> Shape:
        groups, n_out, n_in = self.feedback.shape
        return groups, n_out, n_in

    def present_weight(self) -> Tensor:
        return self.weight

    def effective_weight(self) -> Tensor:
        return self.weight


def blocks_of(layer: ReciprocalLayer) -> list[Block]:
    """Cut an ideal layer that has more tiles than a batch. Any other has no blocks."""
    shape = layer.matrix_shape
    if layer.placement or count_tiles(shape) <= _BATCH_TILES:
        return []
    weight, feedback = layer.effective_weight().reshape(shape), layer.feedback.reshape(shape)
    whole = tuple(slice(0, size) for size in shape)
    return [Block(where, weight[where], feedback[where]) for where in _halved(whole)]


def _halved(where: tuple[slice, ...]) -> list[tuple[slice, ...]]:
    """Halve a block until each part fits in a batch: by its groups, or else by its longer side."""
    groups, n_out, n_in = sizes = [each.stop - each.start for each in where]
    if count_tiles((groups, n_out, n_in)) <= _BATCH_TILES:
        return [where]
    # A cut at a multiple of a tile's side leaves no more empty slots than the whole had.
    dim, unit = (0, 1) if groups > 1 else (1 if n_out > n_in else 2, LONG)
    middle = where[dim].start + -(-sizes[dim] // (2 * unit)) * unit
    halves = slice(where[dim].start, middle), slice(middle, where[dim].stop)
    return [part for half in halves for part in _halved((*where[:dim], half, *where[dim + 1 :]))]


def require_room(batch: Layers, steps: int, runs_alone: bool, settings: SimulationSettings) -> None:
    """Refuse a batch that would not fit in memory if each tile ran for ``steps`` at once."""
    name, largest = max(batch.items(), key=lambda each: each[1].feedback.numel())
    tiles = sum(count_tiles(layer.matrix_shape) for layer in batch.values())
    tiles = tiles if runs_alone else min(tiles, _BATCH_TILES)
    size = tiles * SHORT * LONG * (_BYTES_PER_SLOT_ALONE if runs_alone else _BYTES_PER_SLOT)
    size += largest.feedback.nbytes  # The new B is held until all layers have theirs.
    (tau, psp, window, backend), device = settings, largest.feedback.device
    if backend_name(backend, device) == "torch":
        remembered = max(tau, len(values_of(psp, tau)), len(values_of(window, tau)))
        copies = 2 * tiles * settings.replicas(steps // 2, tiles, device)
        size += torch_scratch(copies * (SHORT + LONG), remembered)
    require_memory(size, device, f"Aligning layer {name!r}", "Attach SAL to the other layers only.")
