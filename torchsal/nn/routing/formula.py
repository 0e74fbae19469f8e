"""How a weight was computed from parameters, and so which feedback belongs to it.

There are three cases:

1. A moved, sliced or masked W takes its B along: the feedback of ``W.T`` is ``B.T``.
2. Any other function of one whole W, such as a standardisation, gives the weight that B stands
   for: the feedback of ``standardise(W)`` is B itself, and rules align B with that result.
3. Whatever is left is applied to the Bs as to the Ws: the feedback of ``W + A @ C`` is made of the
   three Bs in the same way.

On a substrate, the effective value of a tensor follows from the effective Ws by the same cases.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsal.nn.routing.untraced import Traced, map_arguments, plain
from torchsal.nn.routing.usage import Holder

#: A formula keeps its operands alive and is followed by recursion, so it cannot grow without end.
#: A tensor whose chain of operations is longer has no feedback, and counts as a mixture.
LONGEST = 100

#: The form of a formula's values: W's own, moved or masked; the result of comparisons alone, as
#: ``(W > 0).float()`` is; or anything else.
MOVED, COMPARED, COMPUTED = range(3)

# The parts that have been computed. Without it, each reuse of a part would double the work.
_Known = dict[object, Tensor]


class Formula:
    """A routed weight itself (a *root*), or one operation on formulas and constants.

    ``holder`` holds the B of the first W in it. ``values`` are those of a root that is no
    parameter, such as the result of a parametrisation.
    """

    #: The operation and its arguments, in which formulas stand for the weights. None for a root.
    func: Callable[..., Any] | None = None
    args: Any = ()
    kwargs: Any = None
    #: Picks the tensor among the operation's results, or is ``IN_PLACE``.
    index: int | None = None
    IN_PLACE = -1

    #: The names of the operations so far, and the numbers among their arguments. Together they
    #: tell one function of a weight from another.
    history: tuple[str, ...] = ()
    settings: tuple[Any, ...] = ()
    #: The length of the longest chain of operations that leads here.
    depth = 0

    form = MOVED
    #: Whether this very operation is more than a move or a mask.
    transforms = False
    #: Whether the result has one value for each value of one W, in W's order.
    is_whole = True
    #: Whether a mask may have removed synapses, so that its zeros carry no feedback either.
    is_masked = False
    #: If B may stand for the result: its shape, its dtype, and where a mask has made it zero.
    stand_in: tuple[torch.Size, torch.dtype | None, Tensor | None] | None = None

    def __init__(self, holder: Holder, values: Tensor | None = None) -> None:
        self.holder, self.values = holder, values

    def feedback(self) -> Tensor:
        """Compute what takes the weight's place in the backward pass."""
        return self._made_of(lambda holder, _: holder.feedback_in_use(), False, {})

    def effective(self) -> Tensor:
        """Compute what takes the weight's place in a product on a substrate."""
        return self._made_of(lambda holder, own: holder.effective_weight(own), False, {}).detach()

    def replay(self, weight: Tensor) -> Tensor:
        """Compute the result for another value of its one W. Random generators are left alone."""
        devices = [] if weight.is_cpu else [weight.device]
        kind = "cuda" if weight.is_cpu else weight.device.type
        with torch.no_grad(), torch.random.fork_rng(devices, device_type=kind):
            return self._value(weight, {})

    def move(self, function: Callable[[Tensor], Tensor]) -> None:
        """Give the constants the device and dtype that their module has been given."""
        seen: set[Formula] = set()

        def moved(each: Any) -> Any:
            if isinstance(each, Formula) and each.func is not None and each not in seen:
                seen.add(each)
                kinds = Formula, Tensor
                each.args, each.kwargs = map_arguments(kinds, moved, each.args, each.kwargs)
            return function(each) if type(each) is Tensor else each

        moved(self)

    def refusal_to_compile(self, what: str) -> NotImplementedError:
        """Make the error for a step that cannot be followed inside a compiled graph.

        Without ``fullgraph=True``, the compiler answers it by running the code uncompiled.
        """
        return NotImplementedError(
            f"torchsal cannot route {self.holder.label} inside one compiled graph, since it has "
            f"to follow {what}. Compile without fullgraph=True."
        )

    def _made_of(
        self, value_of: Callable[[Holder, Any], Tensor], below_a_function: bool, known: _Known
    ) -> Tensor:
        """Apply the module's three cases, with ``value_of`` in the place of each W.

        Only the outermost function of a whole W can be what B stands for, so ``below_a_function``
        rules the second case out.
        """
        if self.func is None:
            self.holder.stands_for(None)
            return value_of(self.holder, self.values)
        if self.stand_in is not None and not below_a_function and self.holder.stands_for(self):
            shape, dtype, gaps = self.stand_in
            value = value_of(self.holder, None).reshape(shape)
            value = value if dtype is None else value.to(dtype)
            return value if gaps is None else value.masked_fill(gaps, 0)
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

    def _again(self, value_of: Callable[["Formula"], Tensor]) -> Tensor:
        """Run the operation again, with ``value_of`` in the place of each weight."""

        def value(each: Any) -> Tensor:  # A vector that is a parameter has been kept as it is.
            return value_of(each) if isinstance(each, Formula) else plain(each)

        args, kwargs = map_arguments((Formula, Traced), value, self.args, self.kwargs)
        assert self.func is not None
        if self.index == self.IN_PLACE:
            target = args[0].clone()
            self.func(target, *args[1:], **kwargs)
            return target
        result = self.func(*args, **kwargs)
        return result if self.index is None else result[self.index]
