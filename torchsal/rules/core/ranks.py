"""The little that rules need of torch.distributed."""

import weakref
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import torch.distributed as dist
from torch import Tensor

Value = TypeVar("Value")

#: For each default process group, this rank's subgroup in each way that it has been divided.
_subgroups: "weakref.WeakKeyDictionary[Any, dict[Any, Any]]" = weakref.WeakKeyDictionary()


def has_process_group() -> bool:
    """Tell whether ``torch.distributed`` runs. Without it, nothing can be sharded."""
    return dist.is_available() and dist.is_initialized()


@dataclass(frozen=True)
class Ranks:
    """Processes that work together. With one, every method does nothing.

    Attributes:
        index: This process's place among them.
        count: Their number.
        group: Their process group, or ``None`` for the default one.
    """

    index: int = 0
    count: int = 1
    group: Any = None

    @classmethod
    def current(cls) -> Self:
        """Return this process's place in the default process group, if there is one."""
        if has_process_group():
            return cls(dist.get_rank(), dist.get_world_size())
        return cls()

    def with_same(self, keys: Sequence[Hashable]) -> "Ranks":
        """Return the ranks whose key equals this one's. All of the default group must call.

        Args:
            keys: One for each rank, and the same list on all.
        """
        teams: dict[Hashable, list[int]] = {}
        for rank, key in enumerate(keys):
            teams.setdefault(key, []).append(rank)
        if len(teams) in (1, self.count):
            return self if len(teams) == 1 else Ranks()
        known = _subgroups.setdefault(dist.group.WORLD, {})
        division, own = tuple(map(tuple, teams.values())), teams[keys[self.index]]
        if division not in known:
            known[division], _ = dist.new_subgroups_by_enumeration(list(teams.values()))
        return Ranks(own.index(self.index), len(own), known[division])

    def gathered(self, value: Value) -> list[Value]:
        """Return every rank's ``value``."""
        values = [value] * self.count
        if self.count > 1:
            dist.all_gather_object(values, value, group=self.group)
        return values

    def first_value(self, value: Any) -> Any:
        """Return the first rank's ``value``."""
        box = [value]
        if self.count > 1:
            dist.broadcast_object_list(box, group=self.group, group_src=0)
        return box[0]

    def common(self, names: list[str]) -> set[str]:
        """Return the names that every rank has."""
        return set(names).intersection(*self.gathered(names))

    def union(self, names: list[str]) -> list[str]:
        """Return the names that any rank has, in the same order on all."""
        return list(dict.fromkeys(name for each in self.gathered(names) for name in each))

    def first_tensor(self, tensor: Tensor) -> Tensor:
        """Return the first rank's ``tensor``."""
        if self.count == 1:
            return tensor
        shared = tensor.contiguous().clone()
        dist.broadcast(shared, group=self.group, group_src=0)
        return shared

    def mean(self, tensor: Tensor) -> Tensor:
        """Return the mean of ``tensor`` over the ranks."""
        if self.count == 1:
            return tensor
        total = tensor.contiguous().clone()
        dist.all_reduce(total, group=self.group)
        return total / self.count

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """Raise an error on all ranks if the block raises one on any, so that none waits for it."""
        try:
            yield
        except Exception as error:
            self.gathered(
                (ValueError if isinstance(error, ValueError) else RuntimeError, f"{error}")
            )
            raise
        failures: list[Any] = self.gathered(None)
        for rank, failure in enumerate(failures):
            if failure:
                raise failure[0](f"On rank {rank}: {failure[1]}")
