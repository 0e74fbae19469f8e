"""From a NIR graph to a model whose errors go through B."""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsal.checks import flag, one_of, positive
from torchsal.nir.files import import_nir, read_graph
from torchsal.nir.modules import DEFAULT_DT, PSPS, EachStep, Scale
from torchsal.nir.neurons import Stepping, constants, integrators_of, lif_of, narrowed, numbers
from torchsal.nir.shapes import convolution_of, flattened_dims, pooling_of, with_shapes
from torchsal.nir.time_step import point_to_dt
from torchsal.nir.topology import INTEGRATORS, MATRICES, NEURONS, Stage, stages_of
from torchsal.nn import Readout, Reciprocal, ReciprocalConv2d, SpikingConv2d, SpikingLinear
from torchsal.nn.spiking.lif import RESETS

_SYNAPSES = (*MATRICES, "Conv2d")


def load(
    graph: Any, *, dt: float | None = None, reset: str = "zero", decay_reset: bool = False
) -> nn.Sequential:
    """Build a model from a NIR graph. Any rule can train it.

    Each B is drawn at random, unless :func:`export` stored it. Each neuron starts at its resting
    potential, ``v_leak``, or at ``v_reset`` if it has no leak.

    Args:
        graph: A ``nir.NIRGraph``, or the path of its file. It must be a chain, in which neurons may
            also reach themselves through one matrix.
        dt: The length of one step, in seconds. By default it is the one that :func:`export`
            recorded, or else 0.0001, with a warning if the neurons can hardly fire at that. Pass 1
            for a graph that counts time in steps, as those of Sinabs do.
        reset: "zero" sets v to ``v_reset`` after a spike, as NIR defines it. "subtract" takes
            ``v_threshold − v_reset`` off it, which NIR cannot record.
        decay_reset: With ``reset="subtract"``, subtract before the next step's leak, and not after
            it. See :class:`LIF`.

    Returns:
        The layers in order, which take ``(time, batch, *)``.

    Raises:
        NotImplementedError: If a node has no counterpart here, or the graph is not a chain. The
            message names the node.
        ValueError: If the file is damaged, if the shapes of two nodes do not fit, or if ``dt`` or
            ``reset`` is none of the above.
        TypeError: If ``graph`` is neither a graph nor a path.
        ImportError: If the extra ``nir`` is not installed.

    Example:
        >>> from torchsal import LIF
        >>> from torchsal.nir import export
        >>> graph = export(SpikingLinear(4, 3, neuron=LIF()), torch.zeros(5, 1, 4))
        >>> load(graph)(torch.zeros(5, 1, 4)).shape
        torch.Size([5, 1, 3])
    """
    nir = import_nir()
    if isinstance(graph, str | os.PathLike):
        graph = read_graph(graph)
    if not isinstance(graph, nir.NIRGraph):
        raise TypeError(f"Expected a nir.NIRGraph or its file, but got a {type(graph).__name__}.")
    stepping = Stepping(
        positive("dt", graph.metadata.get("dt", DEFAULT_DT) if dt is None else dt),
        one_of("reset", reset, RESETS),
        flag("decay_reset", decay_reset),
    )
    model = nn.Sequential(*_modules(with_shapes(*stages_of(graph)), stepping))
    if "dt" not in graph.metadata:
        point_to_dt(model, stepping.dt, is_default=dt is None)
    return model


def _modules(stages: list[Stage], stepping: Stepping) -> Iterator[nn.Module]:
    """Yield the modules for a chain. Synapses and the neurons after them become one layer."""
    while stages:
        stage = stages.pop(0)
        if stage.kind in _SYNAPSES and stages and stages[0].kind in NEURONS:
            yield _layer(stage, stages.pop(0), stepping)
        elif stage.kind in NEURONS:
            yield from _bare_neurons(stage, stepping)
        elif stage.kind in _SYNAPSES:
            yield _synapses(stage)
        elif stage.kind in INTEGRATORS:
            yield from integrators_of(stage, stepping.dt)
        elif stage.kind == "Scale":
            yield Scale(narrowed(constants(stage, "scale")[0]))
        elif stage.kind == "Flatten":
            ends = flattened_dims(stage, stages[0] if stages else None)
            yield nn.Flatten(*(end + 2 * (end >= 0) for end in ends))
        else:
            divisor = 1 if stage.kind == "SumPool2d" else None
            yield EachStep(nn.AvgPool2d(*pooling_of(stage.node), divisor_override=divisor))


def _layer(
    synapses: Stage | None, neurons: Stage, stepping: Stepping
) -> SpikingLinear | SpikingConv2d:
    """Build a spiking layer, with the factor on the neurons' input folded into W and the bias."""
    lif, factor = lif_of(neurons, stepping)
    loop = None if neurons.loop is None else _weights(Stage(neurons.name, neurons.loop))
    if synapses is None:
        size = len(loop[0]) if loop else factor.numel()
        weight, bias = torch.eye(size, dtype=factor.dtype, device="cpu"), factor.new_zeros(size)
    else:
        weight, bias = _weights(synapses)
    if loop and (weight.ndim != 2 or loop[0].shape != (len(weight),) * 2):
        neurons.refuse("only a flat layer of neurons can be recurrent, through a square matrix")
    factor = _by_channel(neurons, factor, len(weight))
    bias = (bias + loop[1] if loop else bias) * factor
    # A checkpoint of an earlier release holds the leak towards v_rest in a bias, and needs one.
    has_bias = (
        bool(bias.any()) or lif.has_rest or (synapses is not None and synapses.kind == "Affine")
    )
    layer: SpikingLinear | SpikingConv2d
    if synapses is not None and synapses.kind == "Conv2d":
        layer = SpikingConv2d(*convolution_of(synapses.node), has_bias, neuron=lif)
    else:
        sizes = weight.shape[1], weight.shape[0]
        layer = SpikingLinear(*sizes, has_bias, neuron=lif, recurrent=loop is not None)
    weight = weight * factor.view(-1, *[1] * (weight.ndim - 1))
    _fill(layer.synapses, weight, bias, synapses and synapses.node)
    if loop:
        _fill(layer.recurrent, loop[0] * factor[:, None], bias, neurons.loop)
    return layer


def _bare_neurons(stage: Stage, stepping: Stepping) -> Iterator[nn.Module]:
    """Yield neurons that follow no synapses.

    They get fixed identity weights if they have a loop, or need the bias for ``v_rest`` that
    :func:`_layer` explains.
    """
    lif, factor = lif_of(stage, stepping)
    is_flat = factor.ndim == 1 and factor.shape == stage.shape
    if stage.loop is not None or (lif.has_rest and is_flat):
        layer = _layer(None, stage, stepping)
        layer.weight.requires_grad_(False)
        layer.feedback.copy_(layer.weight)
        yield layer
        return
    if not torch.allclose(factor, torch.ones_like(factor)):
        yield Scale(narrowed(factor))
    yield lif


def _synapses(stage: Stage) -> nn.Module:
    (weight, bias), has_bias = _weights(stage), stage.kind != "Linear"
    if stage.kind == "Conv2d":
        convolution = ReciprocalConv2d(*convolution_of(stage.node))
        return EachStep(_fill(convolution, weight, bias, stage.node))
    if (about := stage.node.metadata.get("readout")) is None:
        return _fill(Reciprocal(weight.shape[1], len(weight), has_bias), weight, bias, stage.node)
    options = {"skip": about["skip"], "tau_ref": about.get("tau_ref", 10), "psp": None}
    if "psp" in about:
        options["psp"] = PSPS[about["psp"]](*[float(about[k]) for k in about if k == "tau_syn"])
    readout = Readout(weight.shape[1], len(weight), has_bias, **options)
    _fill(readout.synapses, weight / about["area"], bias, stage.node)
    return readout


def _weights(stage: Stage) -> tuple[Tensor, Tensor]:
    weight = numbers(stage, "weight")
    if getattr(stage.node, "bias", None) is None:
        return weight, weight.new_zeros(len(weight))
    bias = numbers(stage, "bias").flatten()
    if len(bias) not in (1, len(weight)):
        stage.misfit(f"it has {len(bias)} biases for {len(weight)} outputs")
    return weight, bias.expand(len(weight))


@torch.no_grad()
def _fill(layer: Any, weight: Tensor, bias: Tensor, node: Any) -> nn.Module:
    layer.weight.copy_(narrowed(weight))
    if layer.bias is not None:
        layer.bias.copy_(narrowed(bias))
    if node is not None and "feedback" in node.metadata:
        layer.feedback.copy_(torch.tensor(np.asarray(node.metadata["feedback"])))
    return layer


def _by_channel(stage: Stage, values: Tensor, channels: int) -> Tensor:
    values = values.expand(stage.shape) if stage.shape else values
    values = values.reshape(channels if values.numel() > 1 else 1, -1)
    if not torch.allclose(values, values[:, :1], rtol=1e-5, atol=0):
        stage.refuse("its r / tau differs within a channel")
    return values[:, 0].expand(channels)
