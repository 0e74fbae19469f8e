"""Which layers are simulated together, in how many replicas, and whether that fits in memory."""

import torch

from torchsal.engine.backend import backend_name
from torchsal.engine.memory import require_memory, torch_scratch
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.finding import Layers
from torchsal.rules.sal.tiling import LONG, SHORT, count_tiles

# Layers are simulated together up to this many tiles, which bounds the scratch memory.
_BATCH_TILES = 256
_BYTES_PER_SLOT, _BYTES_PER_LOCAL_SLOT = 96, 256
# The torch backend pays for each step in turn, so it runs many short replicas at once.
_TORCH_RUN_REFRACTORY_TIMES = 16
_TORCH_MOST_REPLICAS, _TORCH_MOST_COPIES = 256, 2**14


def replicas_for(
    steps: int, tiles: int, tau_ref: int, backend: str | None, device: torch.device
) -> int:
    """Among how many replicas to share the ``steps`` of each tile."""
    if backend_name(backend, device) != "torch":
        return 1
    most = min(_TORCH_MOST_REPLICAS, _TORCH_MOST_COPIES // tiles)
    return max(min(steps // (_TORCH_RUN_REFRACTORY_TIMES * tau_ref), most), 1)


def batches_of(layers: Layers) -> list[dict[str, ReciprocalLayer]]:
    """A layer on a substrate is by itself."""
    batches: list[dict[str, ReciprocalLayer]] = []
    device, room = None, 0
    for name, layer in layers.items():
        tiles = count_tiles(layer.matrix_shape)
        if layer.feedback.device != device or tiles > room or layer.placement:
            batches.append({})
            device, room = layer.feedback.device, 0 if layer.placement else _BATCH_TILES
        batches[-1][name] = layer
        room -= tiles
    return batches


def require_room(batch: Layers, steps: int, memory: int, tau_ref: int, backend: str | None) -> None:
    """``steps`` is the most that a tile runs at once, and a spike acts for ``memory`` steps."""
    name, largest = max(batch.items(), key=lambda each: each[1].feedback.numel())
    tiles, device = (
        sum(count_tiles(x.matrix_shape) for x in batch.values()),
        largest.feedback.device,
    )
    size = tiles * SHORT * LONG * (_BYTES_PER_LOCAL_SLOT if largest.placement else _BYTES_PER_SLOT)
    if backend_name(backend, device) == "torch":
        copies = 2 * tiles * replicas_for(steps // 2, tiles, tau_ref, backend, device)
        size += torch_scratch(copies * (SHORT + LONG), memory)
    require_memory(size, device, f"Aligning layer {name!r}", "Attach SAL to the other layers only.")
