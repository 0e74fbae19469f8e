"""The little that rules need of torch.distributed."""

from dataclasses import dataclass
from typing import Any, Self

import torch.distributed as dist
from torch import Tensor, nn


@dataclass(frozen=True)
class Ranks:
    """The processes that hold copies of one model. With one, every method does nothing."""

    index: int = 0
    count: int = 1

    @classmethod
    def current(cls) -> Self:
        """Return this process's place in the default process group, if there is one."""
        if dist.is_available() and dist.is_initialized():
            return cls(dist.get_rank(), dist.get_world_size())
        return cls()

    def first_value(self, value: Any) -> Any:
        """Return rank 0's ``value``."""
        box = [value]
        if self.count > 1:
            dist.broadcast_object_list(box, src=0)
        return box[0]

    def common(self, names: list[str]) -> set[str]:
        """Return the names that every rank has."""
        lists = [names] * self.count
        if self.count > 1:
            dist.all_gather_object(lists, names)
        return set(names).intersection(*lists)

    def first_tensor(self, tensor: Tensor) -> Tensor:
        """Return rank 0's ``tensor``."""
        if self.count == 1:
            return tensor
        shared = tensor.contiguous().clone()
        dist.broadcast(shared, src=0)
        return shared

    def mean(self, tensor: Tensor) -> Tensor:
        """Return the mean of ``tensor`` over the ranks."""
        if self.count == 1:
            return tensor
        total = tensor.contiguous().clone()
        dist.all_reduce(total)
        return total / self.count


def is_sharded(module: nn.Module) -> bool:
    """Whether FSDP or tensor parallelism has split the module's own weights."""
    kinds = {kind.__name__ for kind in type(module).__mro__}
    kinds |= {type(parameter).__name__ for parameter in module.parameters(recurse=False)}
    return bool(kinds & {"FullyShardedDataParallel", "FSDPModule", "DTensor", "FlatParameter"})
