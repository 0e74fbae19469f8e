"""Keep B sharded like W, under FSDP2 and tensor parallelism.

Both shard a module by replacing its parameters, and neither shards a buffer. So a layer watches the
replacements of its W, and does the same to B:

- W becomes a ``DTensor``, or is split further. B is split in the same way, from the first rank's.
- FSDP puts a gathered W in its place, ahead of a forward or a backward pass. B is gathered into a
  copy, which the products use. The buffer itself stays sharded.
- FSDP puts the shard back. The copy's memory is freed, but the tensor stays, as FSDP does with W.
  So a backward pass that has saved it, or a view of it, finds it filled again.

FSDP makes the same replacements on all ranks, whichever layers their batches use. The collectives
for B therefore match wherever FSDP's own do.

A ``DTensor`` is a tensor that is sharded over a mesh of ranks. Its package is not imported, since
that would add a second to ``import torchsal``.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torchsal.compat import own_parameters
from torchsal.nn.routing.untraced import plain

#: The part of a tensor that one rank holds: its offset and its size in each dimension.
Block: TypeAlias = tuple[tuple[int, ...], tuple[int, ...]]


@dataclass
class _Gathered:
    """What FSDP's passes leave on a sharded B, as its ``gathered``. Tied layers thus share it.

    Attributes:
        weight: The sharded parameter W, which its module does not have during a pass.
        gathered_weight: The parameter that takes its place then.
        values: The gathered B. With tensor parallelism it is still sharded along that dimension.
        mesh_dim: The dimension of B's mesh along which FSDP gathers.
        is_filled: Whether ``values`` has its memory.
    """

    weight: Tensor
    gathered_weight: Tensor
    values: Tensor
    mesh_dim: int
    is_filled: bool = False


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
    return _holding(part, model)


def reduced(values: Tensor, over: Any, largest: bool = False) -> Tensor:
    """Sum each rank's numbers about its own part of the tensor ``over``, or take the largest."""
    for mesh_dim in _split_dims(over):
        total = values.to(over.device_mesh.device_type, copy=True)
        operation = dist.ReduceOp.MAX if largest else dist.ReduceOp.SUM
        dist.all_reduce(total, operation, over.device_mesh.get_group(mesh_dim))
        values = total.to(values.device)
    return values


def parameter_replaced(
    module: nn.Module, name: str, before: Tensor | None, layers: Iterable[Any]
) -> None:
    """Let B follow, if the parameter that has replaced ``before`` is one of these layers' W."""
    for layer in dict.fromkeys(layers):
        if getattr(layer, "home", None) == (module, name):
            _follow_weight(layer, before)


@torch.no_grad()
def _follow_weight(layer: Any, before: Tensor | None) -> None:
    """Shard, gather or free a layer's B, now that its W has taken the place of ``before``."""
    weight = _parameter_of(layer)
    if weight is None or weight.shape != layer.feedback.shape:
        return
    leader = layer.leader
    if leader and _parameter_of(leader) is weight and _are_sharded_alike(leader.feedback, weight):
        layer.store_feedback(leader.feedback)  # Tensor parallelism unties, and users tie again.
    feedback = layer.feedback
    gathered = getattr(feedback, "gathered", None)
    if len(_split_dims(weight)) < len(_split_dims(feedback)):
        _gather(feedback, weight, before)
    elif gathered is not None:
        _free(gathered)
    elif is_sharded(weight) and not _are_sharded_alike(weight, feedback):
        _shard(layer, weight)


@torch.no_grad()
def assign(feedback: Any, whole: Any) -> bool:
    """Copy the first rank's whole B into a sharded one, and return whether that was the case."""
    is_whole = whole is not None and not is_sharded(whole)
    if not (is_sharded(feedback) and is_whole and whole.shape == feedback.shape):
        return False
    feedback.copy_(sharded_like(plain(whole), feedback))
    gather_again(feedback)
    return True


def for_products(feedback: Any) -> Tensor:
    """Return B in the form that W has now: gathered during one of FSDP's passes, else as it is."""
    gathered = getattr(feedback, "gathered", None)
    return gathered.values if gathered is not None and gathered.is_filled else feedback


def sharded_weight(layer: Any) -> Tensor | None:
    """Return the parameter that is sharded like a layer's B, also during one of FSDP's passes."""
    weight, feedback = _parameter_of(layer), layer.feedback
    if _are_sharded_alike(weight, feedback):
        return weight
    return feedback.gathered.weight if hasattr(feedback, "gathered") else None


def gathered_weight(layer: Any) -> Tensor | None:
    """Return the parameter that FSDP's passes use in the place of a layer's sharded W, if any."""
    return layer.feedback.gathered.gathered_weight if hasattr(layer.feedback, "gathered") else None


def gather_again(feedback: Any) -> None:
    """Bring the gathered copy of a B that has changed up to date, if FSDP is keeping one.

    It keeps the outermost module gathered after a forward pass that no backward pass follows.
    """
    if hasattr(feedback, "gathered") and feedback.gathered.is_filled:
        _fill(feedback)


def reshard(model: nn.Module) -> None:
    """Have FSDP put back the shards of all that it keeps gathered."""
    for module in model.modules():
        if any(kind.__name__ == "FSDPModule" for kind in type(module).__mro__):
            module.reshard()  # type: ignore[operator]


def _parameter_of(layer: Any) -> Tensor | None:
    owner, name = layer.home
    return own_parameters(owner).get(name)


def _shard(layer: Any, weight: Tensor) -> None:
    """Split B as ``weight`` is. A leader that is sharded later keeps sharing it."""
    leader, old = layer.leader, layer.feedback
    layer.store_feedback(sharded_like(plain(old), weight))
    if leader and leader.feedback is old:
        leader.store_feedback(layer.feedback)


def _gather(feedback: Any, weight: Any, before: Any) -> None:
    if not hasattr(feedback, "gathered"):
        own_names = feedback.device_mesh.mesh_dim_names
        kept = {weight.device_mesh.mesh_dim_names[at] for at in _split_dims(weight)}
        mesh_dim = next(at for at in _split_dims(feedback) if not kept or own_names[at] not in kept)
        with torch.inference_mode(False):
            values = _holding(torch.empty_like(local_part(plain(weight))), weight)
        feedback.gathered = _Gathered(before, weight, values, mesh_dim)
    elif _are_sharded_alike(before, feedback):  # Loading may have replaced the parameter.
        feedback.gathered.weight = before
    if not feedback.gathered.is_filled:
        _fill(feedback)


def _fill(feedback: Any) -> None:
    gathered = feedback.gathered
    memory = local_part(gathered.values)
    if not memory.untyped_storage().nbytes():
        memory.untyped_storage().resize_(memory.nbytes)
    _gather_into(memory, feedback, gathered.mesh_dim)
    gathered.is_filled = True


def _free(gathered: _Gathered) -> None:
    storage = local_part(gathered.values).untyped_storage()
    if storage.resizable():  # It is not, once NumPy has shared it.
        storage.resize_(0)
    gathered.is_filled = False


def _gather_into(result: Tensor, sharded: Any, mesh_dim: int) -> None:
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


def _split_dims(tensor: Any) -> list[int]:
    """Return the dimensions of the mesh along which the ranks hold different parts of a tensor."""
    placements = tensor.placements if is_sharded(tensor) else ()
    return [at for at, each in enumerate(placements) if not each.is_replicate()]


def _are_sharded_alike(first: Any, second: Any) -> bool:
    """Tell whether both tensors are sharded, and each rank holds the same block of both."""
    if not (is_sharded(first) and is_sharded(second)):
        return False
    is_same_split = (first.shape, first.placements) == (second.shape, second.placements)
    return is_same_split and first.device_mesh == second.device_mesh


def _holding(local: Tensor, model: Any) -> Tensor:
    """Return a tensor that is sharded as ``model`` is, if at all, and whose part is ``local``."""
    if not is_sharded(model):
        return local
    mesh, placements = model.device_mesh, model.placements
    result = type(model).from_local(
        local, mesh, placements, shape=model.shape, stride=model.stride()
    )
    return result.to(local.device)  # FSDP may have offloaded the shards from the mesh's device.
