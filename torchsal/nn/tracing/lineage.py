"""How a tensor was computed from weights, and so which feedback belongs to it.

A moved, sliced or masked W takes its B along. Any other function of one whole W, such as a
standardisation, gives the weight that B stands for. What is left is applied to the Bs as to the Ws.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsal.nn.products.untraced import map_arguments
from torchsal.nn.products.usage import Holder


class Lineage:
    """A routed weight, or one operation on lineages and constants."""

    func: Callable[..., Any] | None = None
    args: Any = ()
    kwargs: Any = None
    in_place = False
    #: Which of the operation's results this is, if it has several.
    index: int | None = None
    #: Whether the operation is more than a move or a mask, and whether any so far has been.
    transforms = is_computed = False
    #: Whether this has one value for each of one weight's, in their order.
    is_whole = True
    is_masked = False
    #: Whether a signal has scaled or shifted it, so that it may be no weight any more.
    is_mixed = False
    #: The names of the operations so far, which tell one use of a weight from another.
    history: tuple[str, ...] = ()
    #: Of a whole transformed weight: its shape and dtype, and where it is masked.
    shape: Any = None
    dtype: Any = None
    gaps: Tensor | None = None
    #: Whether its constants belong to a running ``torch.func`` transform, and may not outlive it.
    is_fleeting = False
    #: The numbers among the arguments so far, where they change the values.
    settings: tuple[Any, ...] = ()
    depth = 0
    #: For a tensor without history: how many times weights had been changed when it was made.
    made_at: int | None = None

    def __init__(self, holders: tuple[Holder, ...], looks_like_data: bool) -> None:
        self.holders, self.looks_like_data = holders, looks_like_data

    @property
    def is_placed(self) -> bool:
        return any(holder.placement for holder in self.holders)

    def feedback(self) -> Tensor:
        """What takes this tensor's place in the backward pass."""
        return self._made_of(lambda holder: holder.feedback_in_use(), False)

    def effective(self) -> Tensor:
        """What takes its place in the forward pass on a substrate."""
        return self._made_of(lambda holder: holder.effective_weight(), False).detach()

    def _made_of(self, value_of: Callable[[Holder], Tensor], below_a_function: bool) -> Tensor:
        holder = self.holders[0]
        if self.func is None:
            holder.stands_for(None)
            return value_of(holder)
        if self.transforms and self.is_whole and not below_a_function and holder.stands_for(self):
            value = value_of(holder).reshape(self.shape)
            if self.dtype not in (None, value.dtype):
                value = value.to(self.dtype)
            return value if self.gaps is None else value.masked_fill(self.gaps, 0)
        below_a_function = below_a_function or self.transforms
        return self._again(lambda part: part._made_of(value_of, below_a_function))

    def replay(self, weight: Tensor) -> Tensor:
        """The value for another value of its one weight. Torch's generators stay as they were."""
        devices = [] if weight.is_cpu else [weight.device]
        kind = "cuda" if weight.is_cpu else weight.device.type
        with torch.no_grad(), torch.random.fork_rng(devices, device_type=kind):
            return self._value(weight)

    def move(self, function: Callable[[Tensor], Tensor]) -> None:
        """Give the constants the device and dtype that their module has been given."""

        def moved(each: Any) -> Any:
            if isinstance(each, Lineage):
                each.move(function)
            return function(each) if type(each) is Tensor else each

        if self.func is not None:
            self.args, self.kwargs = map_arguments((Lineage, Tensor), moved, self.args, self.kwargs)

    def _value(self, weight: Tensor) -> Tensor:
        return weight if self.func is None else self._again(lambda part: part._value(weight))

    def _again(self, value_of: Callable[["Lineage"], Tensor]) -> Tensor:
        args, kwargs = map_arguments(Lineage, value_of, self.args, self.kwargs)
        assert self.func is not None
        if self.in_place:
            target = args[0].clone()
            self.func(target, *args[1:], **kwargs)
            return target
        result = self.func(*args, **kwargs)
        return result if self.index is None else result[self.index]
