"""Whose steps a rule counts while no optimizer trains any of its layers, since all are frozen."""

from collections.abc import Iterable
from typing import Self

from torch import Tensor
from torch.optim import Optimizer

from torchsal.rules.core.optimizer_hook import parameters_of


class Pace:
    """The optimizers that a rule on frozen layers was given. It keeps pace with the fastest.

    They are known by their parameters, so one that is rebuilt, copied or unpickled is recognised.

    Args:
        parameters: Those of each optimizer. ``None`` stands for optimizers that are not built yet,
            so that any counts.
    """

    def __init__(self, parameters: list[list[Tensor]] | None) -> None:
        self._parameters = parameters
        #: The optimizers that have stepped since the rule last counted a step, by their index.
        self._heard: frozenset[int] = frozenset()

    @classmethod
    def of(cls, optimizers: Iterable[Optimizer]) -> Self:
        """Return the pace of these optimizers, or of any optimizer if there are none."""
        return cls([parameters_of(each) for each in optimizers] or None)

    def counts(self, optimizer: Optimizer) -> bool:
        """Note a step, and tell whether the rule counts it.

        Optimizers that take turns make one step together, so a step counts if it is the first, or
        if its optimizer has already had its turn.
        """
        if self._parameters is None:
            return True
        held = set(map(id, parameters_of(optimizer)))
        own = {at for at, each in enumerate(self._parameters) if not held.isdisjoint(map(id, each))}
        is_new_turn = bool(own) and (not self._heard or not self._heard.isdisjoint(own))
        self._heard = frozenset(own) if is_new_turn else self._heard | own
        return is_new_turn

    def witnesses(self) -> list[Tensor]:
        """Return the smallest parameter that each optimizer trains."""
        return [
            min(each, key=lambda parameter: (not parameter.requires_grad, parameter.numel()))
            for each in self._parameters or ()
        ]

    def __getstate__(self) -> dict[str, object]:
        # One parameter identifies a copied optimizer, and a pickled rule does not hold the model.
        few = self._parameters and [[each] for each in self.witnesses()]
        return vars(self) | {"_parameters": few}
