"""The little that layers need of ``DTensor``, a tensor that is sharded over a mesh of ranks.

Its package is not imported, since that would add a second to ``import torchsal``.
"""

from typing import Any, TypeAlias

import torch
import torch.distributed as dist
from torch import Tensor

#: The part of a tensor that one rank holds: its offset and its size in each dimension.
Block: TypeAlias = tuple[tuple[int, ...], tuple[int, ...]]


def is_sharded(tensor: object) -> bool:
    """Tell whether something is a ``DTensor``."""
    return type(tensor) is not Tensor and hasattr(tensor, "device_mesh")


def local_part(tensor: Any) -> Tensor:
    """Return the values that this rank holds, in the same memory and without autograd history."""
    with torch.no_grad():
        return (tensor.to_local() if is_sharded(tensor) else tensor).data


def whole_of(tensor: Any) -> Tensor:
    """Gather a tensor on all ranks, if it is sharded."""
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def block_of(tensor: Any) -> Block:
    """Return where this rank's part lies in a sharded tensor, as a checkpoint would record it."""
    (chunk,) = tensor.__create_chunk_list__()
    return tuple(chunk.offsets), tuple(chunk.sizes)


def slices_of(block: Block) -> tuple[slice, ...]:
    """Return the index of a block in the whole tensor."""
    return tuple(slice(start, start + size) for start, size in zip(*block, strict=True))


def split_dims(tensor: Any) -> list[int]:
    """Return the dimensions of the mesh along which the ranks hold different parts of a tensor."""
    placements = tensor.placements if is_sharded(tensor) else ()
    return [at for at, each in enumerate(placements) if not each.is_replicate()]


def are_sharded_alike(first: Any, second: Any) -> bool:
    """Tell whether both tensors are sharded, and each rank holds the same block of both."""
    if not (is_sharded(first) and is_sharded(second)):
        return False
    is_same_split = (first.shape, first.placements) == (second.shape, second.placements)
    return is_same_split and first.device_mesh == second.device_mesh


@torch.no_grad()
def sharded_like(values: Any, model: Any) -> Tensor:
    """Shard the first rank's ``values`` as the tensor ``model`` is. All of its ranks must call."""
    if values.is_meta or model.is_meta:
        return torch.empty_like(model, dtype=values.dtype, device="meta", requires_grad=False)
    # Torch's distribute_tensor fails on the uneven shards of FSDP over tensor parallelism.
    mesh, whole = model.device_mesh, whole_of(values)
    whole = whole.to(mesh.device_type, memory_format=torch.contiguous_format, copy=True)
    for group in mesh.get_all_groups():
        dist.broadcast(whole, group=group, group_src=0)
    own = local_part(model)
    part = torch.empty_like(own, dtype=whole.dtype)
    if part.numel():
        part.copy_(whole[slices_of(block_of(model))])
    return holding(part, model)


def holding(local: Tensor, model: Any) -> Tensor:
    """Return a tensor that is sharded as ``model`` is, if at all, and whose part is ``local``."""
    if not is_sharded(model):
        return local
    mesh, placements = model.device_mesh, model.placements
    result = type(model).from_local(
        local, mesh, placements, shape=model.shape, stride=model.stride()
    )
    return result.to(local.device)  # FSDP may have offloaded the shards from the mesh's device.


def gather_into(result: Tensor, sharded: Any, mesh_dim: int) -> None:
    """Fill ``result`` with the parts that the ranks along one dimension of the mesh hold."""
    mesh, dim = sharded.device_mesh, sharded.placements[mesh_dim].dim
    own, result = local_part(sharded).movedim(dim, 0), result.movedim(dim, 0)
    # A collective needs equal parts, so the last ones are padded.
    rows = -(-len(result) // mesh.size(mesh_dim))
    padded = result.new_empty(mesh.size(mesh_dim), rows, *result.shape[1:])
    sent = torch.zeros_like(padded[0])
    if own.numel():
        sent[: len(own)] = own
    dist.all_gather(list(padded), sent, group=mesh.get_group(mesh_dim))
    result.copy_(padded.flatten(0, 1)[: len(result)])


def reduced(values: Tensor, over: Any, largest: bool = False) -> Tensor:
    """Combine each rank's numbers about its own part of a tensor into those about the whole.

    Args:
        values: This rank's numbers.
        over: The tensor that they describe. If it is not sharded, they are returned as they are.
        largest: Whether to take the maximum, in place of the sum.
    """
    for mesh_dim in split_dims(over):
        total = values.to(over.device_mesh.device_type, copy=True)
        operation = dist.ReduceOp.MAX if largest else dist.ReduceOp.SUM
        dist.all_reduce(total, operation, over.device_mesh.get_group(mesh_dim))
        values = total.to(values.device)
    return values
