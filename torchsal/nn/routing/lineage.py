"""The record on each traced tensor: which weights went into it, and what a product takes it for."""

from collections.abc import Sequence
from typing import Any, TypeGuard

from torch import Tensor
from torch.compiler import is_dynamo_compiling

from torchsal.nn.routing.untraced import Traced, is_parameter, is_transformed
from torchsal.nn.routing.usage import Holder


class Role:
    """What a traced tensor is, from the least to the most like a weight.

    The order matters: ``role >= Role.MODULATED`` asks whether a tensor is a weight.
    It is no ``Enum``, whose members are slow to read.
    """

    # A *mixture* holds W's numbers, but has no feedback. It may be an activity or a new weight.
    #: ``x * gains``. It is traced only since a sum may make it a product.
    SCALED = 0
    #: A linear layer's output.
    OUTPUT = 1
    #: A linear layer's output for an input without a gradient, which may be data or a constant.
    FIRST_OUTPUT = 2
    #: A layer's output whose features have been reshaped, or the rows of a table.
    FOLDED = 3
    #: ``x @ w``, or any function of it.
    MIXED = 4
    #: Such a product that has a whole matrix of W's numbers for each sample, as in CondConv.
    MATRICES = 5
    #: A layer's output that is the same for any input.
    GENERATED = 6
    #: Any other mixture that is the same for any input: ``basis @ w``, or a parameter without a B.
    FIXED = 7

    # A *weight* has a feedback.
    #: A signal has scaled or shifted it: a plastic ``w + trace``, or just ``x + positions``.
    MODULATED = 8
    #: It seems to be data, such as a learned token. To a true weight it is the signal.
    DATA = 9
    #: A parameter with a B, or what is computed from such parameters and constants.
    WEIGHT = 10


class Lineage:
    """What is known of a traced tensor.

    ``holders`` are the records of the parameters that went into it. A mixture keeps only one.
    """

    #: Of a weight: the ``Formula`` that gives its feedback.
    formula: Any = None
    #: Of a computed weight: the value of ``changes`` when it was made.
    made_at: int | None = None
    #: Of ``x * w``: the ``Scaling`` that a sum would turn into a product.
    scaling: Any = None
    #: Of ``parameter.detach()``: the parameter's own lineage.
    original: "Lineage | None" = None
    #: Each ``bypass.Tripwire`` that a use of the tensor would take off.
    tripwires: Sequence[Any] = ()

    def __init__(self, holders: tuple[Holder, ...], role: int) -> None:
        self.holders, self.role = holders, role

    @property
    def is_placed(self) -> bool:
        """Whether it is a weight that lies on a substrate."""
        return self.formula is not None and any(holder.placement for holder in self.holders)

    @property
    def is_gain(self) -> bool:
        """Whether it was made of parameters without a B alone."""
        return self.role == Role.FIXED and not self.holders[0].has_feedback

    @property
    def changes(self) -> int:
        """How often its weights have been changed so far."""
        return sum(holder.changes for holder in self.holders)

    def note_use(self) -> None:
        """Take off the tripwires, since a traced operation accounts for the tensor's gradient."""
        if not is_dynamo_compiling():
            for each in self.tripwires:
                each.take_off()
            self.tripwires = ()
        elif self.formula is not None:
            self.holders[0].checks.note_compiled_use()


def is_weight(value: Any) -> TypeGuard[Traced]:
    """Tell whether something is a traced tensor that has a feedback."""
    return isinstance(value, Traced) and value.lineage.formula is not None


def is_fixed(tensor: Tensor) -> bool:
    """Tell whether a tensor is known to be the same for any input."""
    if not isinstance(tensor, Traced):
        return is_parameter(tensor)
    role = tensor.lineage.role
    if role == Role.DATA:
        return tensor.lineage.formula.func is None  # a table itself
    return role in (Role.GENERATED, Role.FIXED, Role.WEIGHT)


def varies(tensor: Tensor) -> bool:
    """Tell whether a tensor may depend on the input, and an error may be sent back to it."""
    if is_fixed(tensor):
        return False
    return tensor.requires_grad or (not is_dynamo_compiling() and is_transformed(tensor))
