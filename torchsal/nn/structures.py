"""The tensors inside a model's inputs and outputs, however those are nested."""

import copy
import dataclasses
import inspect
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import torch.fx
from torch import Tensor, nn
from torch.distributions import Distribution


def tensors_in(value: object) -> Iterator[Tensor]:
    """Yield the tensors in nested mappings, lists, tuples, dataclasses and distributions."""
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, Mapping):
        yield from tensors_in(list(value.values()))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from tensors_in(item)
    elif _has_fields(value):
        yield from tensors_in(vars(value))


def with_tensors(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    """Return a copy of such a structure, with ``function`` applied to each tensor."""
    if isinstance(value, Tensor):
        return function(value)
    if isinstance(value, list | tuple):
        items = [with_tensors(function, item) for item in value]
        return getattr(value, "_make", type(value))(items)
    if isinstance(value, Mapping) and hasattr(value, "__setitem__"):
        replaced: Any = copy.copy(value)
        for key, item in value.items():
            replaced[key] = with_tensors(function, item)
        return replaced
    if _has_fields(value):
        value = copy.copy(value)
        vars(value).update(with_tensors(function, vars(value)))
    return value


def _has_fields(value: object) -> bool:
    is_record = dataclasses.is_dataclass(value) and not isinstance(value, type)
    return (is_record or isinstance(value, Distribution)) and hasattr(value, "__dict__")


def tensors_within(value: object) -> list[Tensor]:
    """Return each tensor in any object once. Modules, classes and functions are not searched."""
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
