"""Which layers are simulated together, and whether that fits in memory."""

from collections.abc import Callable

from torchsal.engine.backend import backend_name
from torchsal.engine.memory import require_memory, torch_scratch
from torchsal.hardware.simulated import SimulationSettings
from torchsal.hardware.tiling import LONG, SHORT, count_tiles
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


def require_room(batch: Layers, steps: int, runs_alone: bool, settings: SimulationSettings) -> None:
    """Refuse a batch that would not fit in memory if each tile ran for ``steps`` at once."""
    name, largest = max(batch.items(), key=lambda each: each[1].feedback.numel())
    tiles = sum(count_tiles(layer.matrix_shape) for layer in batch.values())
    size = tiles * SHORT * LONG * (_BYTES_PER_SLOT_ALONE if runs_alone else _BYTES_PER_SLOT)
    (tau, psp, window, backend), device = settings, largest.feedback.device
    if backend_name(backend, device) == "torch":
        remembered = max(tau, len(values_of(psp, tau)), len(values_of(window, tau)))
        copies = 2 * tiles * settings.replicas(steps // 2, tiles, device)
        size += torch_scratch(copies * (SHORT + LONG), remembered)
    require_memory(size, device, f"Aligning layer {name!r}", "Attach SAL to the other layers only.")
