"""The tensors inside a model's inputs and outputs, however those are nested."""

import copy
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from torch import Tensor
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
