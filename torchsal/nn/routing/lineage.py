"""How a tensor was computed from weights, and so which feedback belongs to it.

There are three cases:

1. A moved, sliced or masked W takes its B along: the feedback of ``W.T`` is ``B.T``.
2. Any other function of one whole W, such as a standardisation, gives the weight that B stands
   for: the feedback of ``standardise(W)`` is B itself, and rules align B with that result.
3. Whatever is left is applied to the Bs as to the Ws: the feedback of ``W + A @ C`` is made of the
   three Bs in the same way.

On a substrate, the effective value of a tensor follows from the effective Ws by the same cases.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from torchsal.nn.routing.untraced import Traced, map_arguments, plain
from torchsal.nn.routing.usage import Holder

#: A lineage keeps its operands alive and is followed by recursion, so it cannot grow without end.
#: A tensor whose chain of operations is longer has no feedback, and counts as a mixture.
LONGEST = 100

# The parts that have been computed. Without it, each reuse of a part would double the work.
_Known = dict[object, Tensor]


class Lineage:
    """A routed weight (a *root*), or one operation on lineages and constants.

    Args:
        holders: The layers that hold the Bs of the weights that went into the tensor.
        looks_like_data: Whether the tensor seems to be data, such as a learned token. In a
            product with a true weight, it then counts as the signal.
    """

    #: The operation and its arguments, in which lineages stand for the weights. None for a root.
    func: Callable[..., Any] | None = None
    args: Any = ()
    kwargs: Any = None
    in_place = False
    #: Which of the operation's results this is, if it has several.
    index: int | None = None
    #: The values of a root that is no parameter, such as the result of a parametrisation.
    values: Tensor | None = None

    #: Whether the operation is more than a move or a mask, and whether any so far has been.
    transforms = is_computed = False
    #: Whether the tensor has one value for each value of one W, in W's order.
    is_whole = True
    #: Whether a mask may have removed synapses from it.
    is_masked = False
    #: Whether it was made of comparisons alone, as ``(W > 0).float()`` is.
    is_comparison = False
    #: Whether a signal has scaled or shifted it, so that it may be no weight any more.
    is_modulated = False
    #: A ``Mixture`` of another weight that went into it, and that its feedback does not cover.
    mixture: Any = None
    #: What the tracer asks of a ``Mixture`` too.
    is_gain = False

    #: The names of the operations so far, and the numbers among their arguments. Together they
    #: tell one function of a weight from another.
    history: tuple[str, ...] = ()
    settings: tuple[Any, ...] = ()
    #: The length of the longest chain of operations that leads here.
    depth = 0
    #: Of a function of one whole W: its shape and dtype, and where a mask has made it zero.
    shape: Any = None
    dtype: Any = None
    gaps: Tensor | None = None
    #: Whether its constants belong to a running ``torch.func`` transform, and may not outlive it.
    is_fleeting = False

    #: The value of ``changes`` when the tensor was made. None for a root.
    made_at: int | None = None
    #: Whether the tensor is known to stem from values that its weights no longer have.
    is_outdated = False

    #: Whether an operation on the tensor has been seen that accounts for its gradient.
    is_seen = False
    #: Its operands of which that was not so, since it was computed without gradients.
    unseen_sources: Sequence["Lineage"] = ()
    #: Until then, the hook that reports a gradient as a bypass. See ``bypass.await_use``.
    tripwire: RemovableHandle | None = None

    def __init__(self, holders: tuple[Holder, ...], looks_like_data: bool) -> None:
        self.holders, self.looks_like_data = holders, looks_like_data

    @property
    def is_placed(self) -> bool:
        """Whether any of its weights lies on a substrate."""
        return any(holder.placement for holder in self.holders)

    @property
    def changes(self) -> int:
        """How often its weights have been changed so far."""
        return sum(holder.changes for holder in self.holders)

    def note_use(self) -> None:
        """Record that the tensor's gradient is accounted for, and so that of its sources."""
        if self.is_seen:
            return
        self.is_seen = True
        if self.tripwire is not None:
            self.tripwire.remove()
            self.holders[0].checks.count_awaited(-1)
        for each in self.unseen_sources:
            each.note_use()

    def note_compiled_use(self) -> None:
        """Do the same while the compiler traces, for all later runs of its graph."""
        self.holders[0].checks.note_compiled_use()

    def feedback(self) -> Tensor:
        """Compute what takes the tensor's place in the backward pass."""
        return self._made_of(lambda holder, _: holder.feedback_in_use(), False, {})

    def effective(self) -> Tensor:
        """Compute what takes the tensor's place in a product on a substrate."""
        return self._made_of(lambda holder, own: holder.effective_weight(own), False, {}).detach()

    def replay(self, weight: Tensor) -> Tensor:
        """Compute the tensor anew, and leave torch's random generators as they were.

        Args:
            weight: Another value for the one W that the tensor was made of.

        Returns:
            The result, without autograd history.
        """
        devices = [] if weight.is_cpu else [weight.device]
        kind = "cuda" if weight.is_cpu else weight.device.type
        with torch.no_grad(), torch.random.fork_rng(devices, device_type=kind):
            return self._value(weight, {})

    def move(self, function: Callable[[Tensor], Tensor]) -> None:
        """Give the constants the device and dtype that their module has been given."""

        seen: set[Lineage] = set()

        def moved(each: Any) -> Any:
            if isinstance(each, Lineage) and each.func is not None and each not in seen:
                seen.add(each)
                kinds = Lineage, Tensor
                each.args, each.kwargs = map_arguments(kinds, moved, each.args, each.kwargs)
            return function(each) if type(each) is Tensor else each

        moved(self)

    def refusal_to_compile(self, what: str) -> NotImplementedError:
        """Make the error for a step that cannot be followed inside a compiled graph.

        Without ``fullgraph=True``, the compiler answers it by running the code uncompiled.

        Args:
            what: The step, which completes "since it has to follow ...".

        Returns:
            The error, for the caller to raise.
        """
        return NotImplementedError(
            f"torchsal cannot route {self.holders[0].label} inside one compiled graph, since it "
            f"has to follow {what}. Compile without fullgraph=True."
        )

    def _made_of(
        self, value_of: Callable[[Holder, Any], Tensor], below_a_function: bool, known: _Known
    ) -> Tensor:
        """Apply the module's three cases, with ``value_of`` in the place of each W.

        Only the outermost function of a whole W can be what B stands for, so ``below_a_function``
        rules the second case out.
        """
        holder = self.holders[0]
        if self.func is None:
            holder.stands_for(None)
            return value_of(holder, self.values)
        if self.transforms and self.is_whole and not below_a_function and holder.stands_for(self):
            value = value_of(holder, None).reshape(self.shape)
            if self.dtype not in (None, value.dtype):
                value = value.to(self.dtype)
            return value if self.gaps is None else value.masked_fill(self.gaps, 0)
        below_a_function = below_a_function or self.transforms
        if (key := (id(self), below_a_function)) not in known:
            known[key] = self._again(lambda part: part._made_of(value_of, below_a_function, known))
        return known[key]

    def _value(self, weight: Tensor, known: _Known) -> Tensor:
        if self.func is None:
            return weight
        if id(self) not in known:
            known[id(self)] = self._again(lambda part: part._value(weight, known))
        return known[id(self)]

    def _again(self, value_of: Callable[["Lineage"], Tensor]) -> Tensor:
        """Run the operation again, with ``value_of`` in the place of each traced argument."""

        def value(each: Any) -> Tensor:  # A vector that is a parameter has been kept as it is.
            return value_of(each) if isinstance(each, Lineage) else plain(each)

        args, kwargs = map_arguments((Lineage, Traced), value, self.args, self.kwargs)
        assert self.func is not None
        if self.in_place:
            target = args[0].clone()
            self.func(target, *args[1:], **kwargs)
            return target
        result = self.func(*args, **kwargs)
        return result if self.index is None else result[self.index]
