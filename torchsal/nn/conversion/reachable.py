"""The tensors that an object of any type holds."""

import inspect
from collections import deque
from collections.abc import Iterable, Mapping
from typing import Any

import torch.fx
from torch import Tensor, nn


def tensors_within(value: object) -> list[Tensor]:
    """Find the tensors in a model's inputs or outputs, through containers and attributes.

    Args:
        value: Anything. Modules, classes and functions inside it are not searched.

    Returns:
        Each tensor once.
    """
    found: list[Tensor] = []
    pending, seen = [value], {}
    while pending:
        if id(each := pending.pop()) not in seen:
            seen[id(each)] = each  # It is kept, so that no other object can get its id.
            if isinstance(each, Tensor):
                found.append(each)
            else:
                pending += _parts_of(each)
    return found


def _parts_of(value: Any) -> Iterable[object]:
    is_code = inspect.isclass(value) or inspect.ismodule(value) or inspect.isroutine(value)
    if is_code or isinstance(value, nn.Module | torch.fx.Proxy):
        return ()
    members = (each for kind in type(value).__mro__ for each in vars(kind).values())
    slots = filter(inspect.ismemberdescriptor, members) if hasattr(value, "__slots__") else ()
    parts = [getattr(value, name, None) for name in ("__dict__", *(x.__name__ for x in slots))]
    if isinstance(value, Mapping):
        return [*value.values(), *parts]
    return [*value, *parts] if isinstance(value, list | tuple | set | frozenset | deque) else parts
