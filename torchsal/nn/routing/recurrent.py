"""The stock recurrent layers, with errors that go through B both down and back in time.

On a CPU the stock kernel runs, and its backward pass is handed B where it saved W. Elsewhere, and
for a second derivative, the cells run step by step.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd import Function
from torch.compiler import is_compiling

from torchsal.nn.routing import functional
from torchsal.nn.routing.operations import takes_packed

#: Gives a parameter as a plain tensor, and its B if an error is due at the given input.
Router = Callable[[Any, Tensor], tuple[Tensor, Tensor | None]]

# From the second step on, the state needs a gradient, and so does the next layer's input.
_LATER_STATE = torch.empty(0, device="cpu", requires_grad=True)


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
        functional.mark_as_routed(output, self.warned)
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

    ``rows`` is the packed input, of which each time step has ``batch_sizes`` rows. ``synapses`` are
    those from the input, those from the state and, if there is one, a projection. Returns the
    packed outputs, and the parts of the last state.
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


def _as_fused(state: State) -> State:
    """Under autocast, CUDA's fused cells keep their state in the low precision. A CPU's do not."""
    return [functional.as_autocast(part) if part.is_cuda else part for part in state]


def routed_cell(
    name: str, route: Router, warned: set[str], input: Tensor, hx: Any, *parameters: Any
) -> Any:
    """Run one step of a recurrent cell, with the arguments of ``torch.lstm_cell`` or its kin."""
    state = _as_fused(hx if isinstance(hx, list | tuple) else [hx])
    from_input, from_state, *biases = (*parameters, None, None)
    products = []
    for weight, bias, signal in (from_input, biases[0], input), (from_state, biases[1], state[0]):
        weight, feedback = route(weight, signal)
        products.append(Synapses(weight, bias, feedback, warned)(signal))
    state = CELLS[name.removesuffix("_cell")](products[0], products[1], state)
    return state if name == "lstm_cell" else state[0]


def routed_layers(
    func: Callable[..., Any], name: str, route: Router, warned: set[str], *args: Any
) -> Any:
    """Run a stack of layers, with the arguments of ``func``: ``torch.lstm`` or its kin."""
    is_packed = takes_packed(args)
    signal, batch_sizes = args[0], args[1] if is_packed else None
    hx, parameters, has_biases, count, dropout, train, both_ways = args[1 + is_packed :][:7]
    directions, share, ends = 1 + both_ways, len(parameters) // count, []
    routes = [
        route(parameter, signal if at < share and at % (share // directions) == 0 else _LATER_STATE)
        for at, parameter in enumerate(parameters)
    ]
    weights, feedbacks = [each[0] for each in routes], [each[1] for each in routes]
    # In one call, since cuDNN would find a single layer's weights scattered, and copy them.
    if all(feedback is None for feedback in feedbacks):
        return func(*args[: 2 + is_packed], weights, *args[3 + is_packed :])
    batch_first = not is_packed and args[8]
    signal = signal.transpose(0, 1) if batch_first else signal
    for index in range(count):
        if index and train:
            signal = F.dropout(signal, dropout)
        ways = slice(index * directions, (index + 1) * directions)
        state = [part[ways] for part in (hx if name == "lstm" else [hx])]
        own = slice(index * share, (index + 1) * share)
        options = has_biases, train, both_ways
        layer = _Layer(func, name, batch_sizes, *options, feedbacks[own], warned)
        signal, *last = layer(signal, *state, *weights[own])
        ends.append(last)
    signal = signal.transpose(0, 1) if batch_first else signal
    return signal, *map(torch.cat, zip(*ends, strict=True))


class _NotSaved(Exception):
    """The stock kernel kept a copy of a weight, which cannot be told from its other tensors."""


@dataclass
class _Layer:
    """One layer. Its inputs are the signal, the parts of the state, and the parameters."""

    func: Callable[..., Any]
    name: str
    batch_sizes: Tensor | None
    has_biases: bool
    train: bool
    both_ways: bool
    feedbacks: list[Tensor | None]
    warned: set[str]

    def __call__(self, *inputs: Tensor) -> Sequence[Tensor]:
        if all(feedback is None for feedback in self.feedbacks):
            return self.stock(*inputs)
        if inputs[0].is_cpu and not is_compiling() and not functional.is_transforming():
            # In the form that the stock kernel saves, so that it is kept only once.
            signal = functional.as_autocast(inputs[0]).contiguous()
            try:
                return _Recurrent.apply(self, signal, *inputs[1:])
            except _NotSaved:
                pass
        return self.stepwise(*inputs)

    def stock(self, signal: Tensor, *rest: Tensor) -> Sequence[Tensor]:
        state, parameters = rest[: -len(self.feedbacks)], rest[-len(self.feedbacks) :]
        hx = state if self.name == "lstm" else state[0]
        common = hx, parameters, self.has_biases, 1, 0.0, self.train, self.both_ways
        if self.batch_sizes is None:
            return self.func(signal, *common, False)
        return self.func(signal, self.batch_sizes, *common)

    def stepwise(self, signal: Tensor, *rest: Tensor) -> Sequence[Tensor]:
        state, parameters = rest[: -len(self.feedbacks)], rest[-len(self.feedbacks) :]
        rows, share = signal.flatten(0, -2), len(parameters) // (1 + self.both_ways)
        if self.batch_sizes is None:
            sizes = [signal.shape[1]] * len(signal)
        else:
            sizes = self.batch_sizes.tolist()
        outputs, ends = [], []
        for way in range(1 + self.both_ways):
            own = parameters[way * share :][:share]
            feedbacks = self.feedbacks[way * share :][:share]
            biases = iter(own[2:4] if self.has_biases else ())
            synapses = [
                Synapses(weight, next(biases, None), feedback, self.warned)
                for weight, feedback in zip(own, feedbacks, strict=True)
                if weight.ndim == 2
            ]
            first = _as_fused([part[way] for part in state])
            output, last = run_cell(self.name, rows, sizes, first, synapses, bool(way))
            outputs.append(output)
            ends.append(last)
        output = torch.cat(outputs, -1)
        output = output.unflatten(0, signal.shape[:2]) if self.batch_sizes is None else output
        return output, *map(torch.stack, zip(*ends, strict=True))

    def with_feedback_saved(
        self, inputs: Sequence[Tensor]
    ) -> tuple[list[Tensor], Sequence[Tensor]]:
        """Run the stock kernel in a graph of its own. Returns that graph's inputs and outputs."""
        leaves, swaps, found = [each.detach() for each in inputs], {}, set()
        # Autocast would make copies of its own.
        cast = torch.is_autocast_enabled("cpu") and inputs[-1].dtype != torch.float64
        for at, feedback in enumerate(self.feedbacks, start=len(inputs) - len(self.feedbacks)):
            if feedback is not None:
                dtype = torch.get_autocast_dtype("cpu") if cast else leaves[at].dtype
                leaves[at] = leaves[at].to(dtype, copy=True, memory_format=torch.contiguous_format)
                swaps[leaves[at].data_ptr()] = feedback.data.to(dtype).contiguous()

        def saved(tensor: Tensor) -> Tensor:
            address = tensor.untyped_storage().data_ptr()
            if address not in swaps:
                return tensor.detach()
            found.add(address)
            start = swaps[address].storage_offset() + tensor.storage_offset()
            return swaps[address].as_strided(tensor.shape, tensor.stride(), start)

        with (
            torch.enable_grad(),
            torch.autograd.graph.saved_tensors_hooks(saved, lambda kept: kept),
        ):
            outputs = self.stock(*(leaf.requires_grad_() for leaf in leaves))
        if len(found) < len(swaps):
            raise _NotSaved
        return leaves, outputs


class _Recurrent(Function):
    @staticmethod
    def forward(ctx: Any, layer: _Layer, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.layer, ctx.graph = layer, layer.with_feedback_saved(inputs)
        ctx.autocast = torch.get_autocast_dtype("cpu"), torch.is_autocast_enabled("cpu")
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        return tuple(output.detach().clone() for output in ctx.graph[1])

    @staticmethod
    def backward(ctx: Any, *errors: Tensor | None) -> functional.Gradients:
        inputs, graph, ctx.graph = ctx.saved_tensors, ctx.graph, None
        twice = torch.is_grad_enabled()
        with torch.autocast("cpu", *ctx.autocast):
            if twice:  # Views, so that what one input owes to another is not counted here.
                views = [each.view_as(each) for each in inputs]
                graph = views, ctx.layer.stepwise(*views)
            elif graph is None:
                graph = ctx.layer.with_feedback_saved(inputs)
        wanted = [leaf for leaf, due in zip(graph[0], ctx.needs_input_grad[1:], strict=True) if due]
        given = [pair for pair in zip(graph[1], errors, strict=True) if pair[1] is not None]
        outputs, arrived = zip(*given, strict=True)
        found = iter(
            torch.autograd.grad(outputs, wanted, arrived, create_graph=twice, allow_unused=True)
        )
        return tuple(next(found) if due else None for due in ctx.needs_input_grad)
