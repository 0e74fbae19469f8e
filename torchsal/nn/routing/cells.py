"""The stock recurrent cells, step by step from products: the definition of their routing."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsal.nn.routing import functional, second_order


class Synapses(NamedTuple):
    """One weight of a recurrent cell, with its bias and its B."""

    weight: Tensor
    bias: Tensor | None
    feedback: Tensor | None  # None where the stock product will do
    warned: set[str]  # the topics that the model has warned of

    def __call__(self, input: Tensor) -> Tensor:
        """Return the product with ``(batch, in)``, whose error returns through B."""
        if self.feedback is None:
            return F.linear(input, self.weight, self.bias)
        output = functional.linear(input, self.weight, self.bias, self.feedback)
        second_order.warn_once_for(output, self.warned)
        return output


State = Sequence[Tensor]


def _lstm(from_input: Tensor, from_state: Tensor, state: State) -> State:
    keep, forget, candidate, show = (from_input + from_state).chunk(4, -1)
    cell = forget.sigmoid() * state[1] + keep.sigmoid() * candidate.tanh()
    return show.sigmoid() * cell.tanh(), cell


def _gru(from_input: Tensor, from_state: Tensor, state: State) -> State:
    sizes = [2 * state[0].shape[-1], state[0].shape[-1]]
    (gates, new), (own_gates, own) = (
        x.split_with_sizes(sizes, -1) for x in (from_input, from_state)
    )
    reset, update = (gates + own_gates).sigmoid().chunk(2, -1)
    candidate = (new + reset * own).tanh()
    return ((state[0] - candidate) * update + candidate,)


#: From the two products and the state to the next state, whose first part is the output.
CELLS: dict[str, Callable[[Tensor, Tensor, State], State]] = {
    "lstm": _lstm,
    "gru": _gru,
    "rnn_tanh": lambda from_input, from_state, _: ((from_input + from_state).tanh(),),
    "rnn_relu": lambda from_input, from_state, _: ((from_input + from_state).relu(),),
}


def run_cell(
    kind: str,
    rows: Tensor,
    batch_sizes: list[int],
    state: State,
    synapses: Sequence[Synapses],
    reverse: bool,
) -> tuple[Tensor, State]:
    """Run one direction of one recurrent layer, step by step.

    Args:
        kind: A key of ``CELLS``.
        rows: The packed input, ``(total steps of all samples, in)``.
        batch_sizes: How many rows each time step has.
        state: The parts of the first state, each ``(batch, size)``.
        synapses: Those from the input, those from the state and, if there is one, a projection.
        reverse: Whether to run from the last step to the first.

    Returns:
        The packed outputs, and the parts of the last state.
    """
    steps, outputs = synapses[0](rows).split(batch_sizes), []
    for from_input in steps[::-1] if reverse else steps:
        count = len(from_input)
        is_full = count == len(state[0])
        own = state if is_full else [part[:count] for part in state]
        own = CELLS[kind](from_input, synapses[1](own[0]), own)
        if len(synapses) > 2:
            own = synapses[2](own[0]), own[1]
        outputs.append(own[0])
        state = (
            own if is_full else [torch.cat([a, b[count:]]) for a, b in zip(own, state, strict=True)]
        )
    return torch.cat(outputs[::-1] if reverse else outputs), state
