"""Count a model's spikes and synaptic operations, the usual measures of its cost on a chip."""

import functools
import inspect
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence, pad_packed_sequence

from torchsal.nn.conversion.snapshot import undisturbed
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.report import LayerReport
from torchsal.nn.spiking.base import SpikingLayer
from torchsal.nn.spiking.coding import Readout, SpikeEncoder
from torchsal.nn.spiking.neuron import Neuron
from torchsal.nn.spiking.stepping import within

_COUNTED = (SpikingLayer, Readout, SpikeEncoder, Neuron)


class Operations(NamedTuple):
    """What one layer does for one sample, as the mean over a batch.

    Attributes:
        spikes: The spikes that its neurons fire.
        synaptic_operations: How often an input that is not zero meets a weight that is not zero.
    """

    spikes: float
    synaptic_operations: float


class OperationCounts(LayerReport[Operations]):
    """The :class:`Operations` of each spiking layer, by name. It prints as a table."""

    columns = ("spikes", "synaptic operations")
    justify = ">"

    @property
    def total(self) -> Operations:
        """The sums over all layers."""
        return Operations(*map(math.fsum, zip(*self.values(), strict=True)))

    def cells(self, entry: Operations) -> tuple[str, ...]:
        """Format one row of the table.

        Args:
            entry: A layer's counts.

        Returns:
            The text of each column.
        """
        return tuple(f"{each:,.1f}" for each in entry)


def count_operations(model: nn.Module, *inputs: Any) -> OperationCounts:
    """Run a model on a batch, and count each spiking layer's spikes and operations for one sample.

    A synaptic operation is one input that is not zero reaching one weight that is not zero, as in
    NeuroBench's effective operations. A spike counts once at each synapse, however long its PSP or
    its delay is. Biases, pruned weights and a convolution's zero padding cost nothing. A recurrent
    layer's own spikes count at its recurrent synapses, except for those of the last step.

    The layers are ``SpikingLinear``, ``SpikingConv2d``, ``Readout``, ``SpikeEncoder``, and any
    ``Neuron`` outside of those. Other layers, such as ``nn.Linear``, are not counted. Every step
    counts, so pack sequences of unequal lengths to leave out their padding.

    The model runs in evaluation mode without gradients. Its modes, its buffers and the random
    generators are left as they were.

    Args:
        model: A model, or one layer, which is then named "layer".
        *inputs: The arguments of its ``forward``.

    Returns:
        A mapping from each layer's name to its ``spikes`` and ``synaptic_operations``. It prints
        as a table, and its ``total`` has the sums. A layer that is called several times has the
        sum over its calls, and one that is not called has zeros.

    Raises:
        TypeError: If ``model`` is no ``nn.Module``.
        ValueError: If it calls no spiking layer or has lazy layers, or if the batch is empty.

    Example:
        >>> from torchsal import LIF, SpikingLinear
        >>> layer = SpikingLinear(4, 3, neuron=LIF())
        >>> count_operations(layer, torch.ones(5, 8, 4))["layer"].synaptic_operations
        60.0
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"count_operations needs an nn.Module, but got a {type(model).__name__}.")
    counters = {name or "layer": _Counter(layer) for name, layer in _spiking_layers(model)}
    was_training = model.training
    with undisturbed(model), torch.no_grad():  # This also takes the counters off again.
        for counter in counters.values():
            counter.start()
        for module in model.modules():
            if isinstance(module, Neuron):
                module.stop_watching()
        try:
            model.eval()
            model(*inputs)
        finally:
            model.train(was_training)  # A module may do more there than set its flag.
    if not any(counter.calls for counter in counters.values()):
        raise ValueError(
            f"This {type(model).__name__} called no spiking layer, so there is nothing to count. "
            "Build it from SpikingLinear, SpikingConv2d, Readout, SpikeEncoder or Neuron modules."
        )
    return OperationCounts(
        {name: Operations(x.spikes, x.operations) for name, x in counters.items()}
    )


def _spiking_layers(model: nn.Module) -> Iterator[tuple[str, nn.Module]]:
    """Yield the layers to count. Neurons that are part of one are counted with it."""
    layers = [(name, each) for name, each in model.named_modules() if isinstance(each, _COUNTED)]
    parts = {part for _, layer in layers for part in layer.modules() if part is not layer}
    return ((name, layer) for name, layer in layers if layer not in parts)


class _Counter:
    """Sums what one layer does for one sample, over its calls as a sequence or step by step."""

    def __init__(self, layer: nn.Module) -> None:
        self.layer, self.calls, self.spikes, self.operations = layer, 0, 0.0, 0.0
        counts: dict[str, Any] = {"forward": self._count_sequence, "step": self._count_step}
        self._wrappers = {
            name: self._wrapped(getattr(layer, name), count)
            for name, count in counts.items()
            if hasattr(layer, name)
        }
        self._replaced = {name: x for name, x in layer.__dict__.items() if name in counts}

    def start(self) -> None:
        """Wrap the layer's methods. A forward hook would miss ``step``."""
        for name, wrapper in self._wrappers.items():
            setattr(self.layer, name, wrapper)

    def _stop(self) -> None:
        for name in self._wrappers:
            delattr(self.layer, name)
        for name, method in self._replaced.items():
            setattr(self.layer, name, method)

    def _wrapped(self, method: Callable[..., Any], count: Callable[..., None]) -> Any:
        @functools.wraps(method)
        def counted(*args: Any, **kwargs: Any) -> Any:
            self._stop()  # The layer runs as it always does, and its inner calls do not count.
            try:
                output = method(*args, **kwargs)
            finally:
                self.start()
            arguments = inspect.signature(method).bind(*args, **kwargs)
            arguments.apply_defaults()
            count(output, *arguments.args)
            self.calls += 1
            return output

        return counted

    def _count_sequence(self, output: Any, spikes: Any, lengths: Any = None, *_: Any) -> None:
        layer = self.layer
        given, lengths = _padded(spikes, lengths if isinstance(layer, Readout) else None)
        if isinstance(layer, Readout):
            self._add(given, None, [(layer.synapses, _first_steps(given, lengths))])
        elif isinstance(layer, SpikingLayer):
            fired = _padded(output, None)[0]
            returned = fired[:-1] if lengths is None else _first_steps(fired, lengths - 1)
            self._add(given, fired, [(layer.synapses, given), (layer.recurrent, returned)])
        else:
            self._add(output, output, [])

    def _count_step(self, output: Any, spikes: Any, state: Any = None, *_: Any) -> None:
        layer, fired = self.layer, output[0][None]
        if isinstance(layer, SpikingLayer):
            returned = fired[:0] if state is None or layer.recurrent is None else state[2][:1]
            self._add(fired, fired, [(layer.synapses, spikes[None]), (layer.recurrent, returned)])
        else:
            self._add(fired, fired, [])

    def _add(self, like: Tensor, fired: Tensor | None, paths: list[tuple[Any, Tensor]]) -> None:
        """Add one call. All tensors are ``(time, batch, *)``, and ``like`` gives the batch."""
        samples = like.shape[1] if like.ndim > 1 else 1
        if not samples:
            raise ValueError("count_operations needs a batch of at least one sample.")
        self.spikes += 0 if fired is None else int(fired.count_nonzero()) / samples
        self.operations += sum(_operations(*x) for x in paths if x[0] is not None) / samples


def _operations(synapses: Any, inputs: Tensor) -> int:
    """Count the products of a weight and an input that are both not zero.

    The count is linear in the inputs, so they are summed over time and batch first. In float64 it
    is exact.
    """
    is_ours = isinstance(synapses, ReciprocalLayer)  # After revert it is a torch.nn layer.
    exists = ((synapses.effective_weight() if is_ours else synapses.weight) != 0).cpu().double()
    events = (inputs != 0).sum((0, 1)).cpu().double()
    if isinstance(synapses, nn.Conv2d):
        return int(synapses._conv_forward(events[None], exists, None).sum())
    return int((events * exists.sum(0)).sum())


def _padded(sequences: Any, lengths: Any) -> tuple[Any, Tensor | None]:
    if isinstance(sequences, PackedSequence):
        return pad_packed_sequence(sequences)
    return sequences, None if lengths is None else torch.as_tensor(lengths)


def _first_steps(sequences: Tensor, lengths: Tensor | None) -> Tensor:
    """Set each sample to zero from its length on."""
    return sequences if lengths is None else sequences.masked_fill(~within(sequences, lengths), 0)
