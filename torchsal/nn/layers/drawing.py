"""A layer's first B."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsal.nn.layers.sharding import is_sharded, sharded_like
from torchsal.nn.routing.untraced import numbers_of, untraced

_ALLOCATIONS = (torch.empty_like, torch.zeros_like)


def refuse_complex(tensor: Tensor) -> None:
    """Raise a ``TypeError`` if a weight is complex, since B is drawn and learned as real."""
    if tensor.is_complex():
        raise TypeError(f"A reciprocal layer needs real weights, but these are {tensor.dtype}.")


def drawn_like(weight: Tensor, bound: float) -> Tensor:
    """Return values from U(−bound, bound), in the shape, dtype and device of ``weight``.

    For a sharded weight they are the first rank's, so one seed gives one B however it is sharded.
    """
    refuse_complex(weight)
    drawn = torch.empty_like(numbers_of(weight))
    if drawn.is_meta:
        return drawn if is_sharded(drawn) else _undrawn(drawn, bound)
    # A stream of its own: torch's would repeat W if it was seeded alike before W and before B.
    seed = int(torch.randint(2**62, (), device="cpu"))
    generator = torch.Generator().manual_seed(seed)
    values = torch.empty(drawn.shape, dtype=torch.float32, device="cpu")
    values.uniform_(-bound, bound, generator=generator)
    return drawn.copy_(sharded_like(values, drawn) if is_sharded(drawn) else values)


class _Undrawn(Tensor):
    """A B on the meta device. A loader that allocates memory in its likeness gets a drawn one."""

    bound: float

    @classmethod
    def __torch_function__(
        cls, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = untraced(func, args, kwargs or {})
        if args and isinstance(args[0], cls) and result is not args[0]:
            if func in _ALLOCATIONS:
                return drawn_like(result, args[0].bound)
            if func is Tensor.to and result.is_meta:
                return _undrawn(result, args[0].bound)
        return result

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return torch.empty_like(self)


def _undrawn(empty: Tensor, bound: float) -> Tensor:
    undrawn = empty.as_subclass(_Undrawn)
    undrawn.bound = bound
    return undrawn
