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
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchsal.compat import own_parameters
from torchsal.nn.layers import dtensors
from torchsal.nn.layers.dtensors import are_sharded_alike, is_sharded, local_part, split_dims
from torchsal.nn.products.untraced import plain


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


@torch.no_grad()
def follow_weight(layer: Any, before: Tensor | None) -> None:
    """Shard, gather or free a layer's B, now that its W has taken the place of ``before``."""
    weight = _parameter_of(layer)
    if weight is None or weight.shape != layer.feedback.shape:
        return
    leader = layer.leader
    if leader and _parameter_of(leader) is weight and are_sharded_alike(leader.feedback, weight):
        layer.store_feedback(leader.feedback)  # Tensor parallelism unties, and users tie again.
    feedback = layer.feedback
    gathered = getattr(feedback, "gathered", None)
    if len(split_dims(weight)) < len(split_dims(feedback)):
        _gather(feedback, weight, before)
    elif gathered is not None:
        _free(gathered)
    elif is_sharded(weight) and not are_sharded_alike(weight, feedback):
        _shard(layer, weight)


def sharded_weight(layer: Any) -> Tensor | None:
    """Return the parameter that is sharded like a layer's B, also during one of FSDP's passes."""
    weight, feedback = _parameter_of(layer), layer.feedback
    if are_sharded_alike(weight, feedback):
        return weight
    return feedback.gathered.weight if hasattr(feedback, "gathered") else None


def gathered_weight(layer: Any) -> Tensor | None:
    """Return the parameter that FSDP's passes use in the place of a layer's sharded W, if any."""
    return layer.feedback.gathered.gathered_weight if hasattr(layer.feedback, "gathered") else None


def reshard(model: nn.Module) -> None:
    """Have FSDP put back the shards of all that it keeps gathered."""
    for module in model.modules():
        if any(kind.__name__ == "FSDPModule" for kind in type(module).__mro__):
            module.reshard()  # type: ignore[operator]


def for_products(feedback: Any) -> Tensor:
    """Return B in the form that W has now: gathered during one of FSDP's passes, else as it is."""
    gathered = getattr(feedback, "gathered", None)
    return gathered.values if gathered is not None and gathered.is_filled else feedback


def is_tensor_parallel(layer: Any) -> bool:
    """Tell whether a layer that has run computes with a sharded W, and not with a gathered one."""
    feedback = layer.feedback
    return is_sharded(feedback.gathered.values if hasattr(feedback, "gathered") else feedback)


def gather_again(feedback: Any) -> None:
    """Bring the gathered copy of a B that has changed up to date, if FSDP is keeping one.

    It keeps the outermost module gathered after a forward pass that no backward pass follows.
    """
    if hasattr(feedback, "gathered") and feedback.gathered.is_filled:
        _fill(feedback)


@torch.no_grad()
def assign(feedback: Any, whole: Tensor | None) -> bool:
    """Give a sharded B the values of the first rank's ``whole``, or tell that it is no whole B."""
    if whole is None or is_sharded(whole) or whole.shape != feedback.shape:
        return False
    feedback.copy_(dtensors.sharded_like(plain(whole), feedback))
    gather_again(feedback)
    return True


def _parameter_of(layer: Any) -> Tensor | None:
    owner, name = layer.home
    return own_parameters(owner).get(name)


def _shard(layer: Any, weight: Tensor) -> None:
    """Split B as ``weight`` is. A leader that is sharded later keeps sharing it."""
    leader, old = layer.leader, layer.feedback
    layer.store_feedback(dtensors.sharded_like(plain(old), weight))
    if leader and leader.feedback is old:
        leader.store_feedback(layer.feedback)


def _gather(feedback: Any, weight: Any, before: Any) -> None:
    if not hasattr(feedback, "gathered"):
        own_names = feedback.device_mesh.mesh_dim_names
        kept = {weight.device_mesh.mesh_dim_names[at] for at in split_dims(weight)}
        mesh_dim = next(at for at in split_dims(feedback) if not kept or own_names[at] not in kept)
        with torch.inference_mode(False):
            values = dtensors.holding(torch.empty_like(local_part(plain(weight))), weight)
        feedback.gathered = _Gathered(before, weight, values, mesh_dim)
    elif are_sharded_alike(before, feedback):  # Loading may have replaced the parameter.
        feedback.gathered.weight = before
    if not feedback.gathered.is_filled:
        _fill(feedback)


def _fill(feedback: Any) -> None:
    gathered = feedback.gathered
    memory = local_part(gathered.values)
    if not memory.untyped_storage().nbytes():
        memory.untyped_storage().resize_(memory.nbytes)
    dtensors.gather_into(memory, feedback, gathered.mesh_dim)
    gathered.is_filled = True


def _free(gathered: _Gathered) -> None:
    storage = local_part(gathered.values).untyped_storage()
    if storage.resizable():  # It is not, once NumPy has shared it.
        storage.resize_(0)
    gathered.is_filled = False
