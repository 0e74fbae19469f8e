"""From a NIR graph to a model whose errors go through B."""

import math
import os
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsal.checks import flag, one_of, positive
from torchsal.nir.graph import (
    INTEGRATORS,
    MATRICES,
    NEURONS,
    Stage,
    convolution_of,
    flattened_dims,
    import_nir,
    pooling_of,
    read_graph,
    stages_of,
)
from torchsal.nir.modules import DEFAULT_DT, PSPS, EachStep, LeakyIntegrator, Scale
from torchsal.nn import LIF, Readout, Reciprocal, ReciprocalConv2d, SpikingConv2d, SpikingLinear
from torchsal.nn.spiking.layers import SpikingLayer
from torchsal.nn.spiking.lif import RESETS

_SYNAPSES = (*MATRICES, "Conv2d")
# Neurons that need more steps than this from their strongest input are too slow to be meant so.
_MOST_STEPS_TO_FIRE = 100
# A membrane time constant below this many steps shows that a graph was written for about this step.
_PLAUSIBLE_TIME = 1000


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
    step = positive("dt", graph.metadata.get("dt", DEFAULT_DT) if dt is None else dt)
    reset, decay_reset = one_of("reset", reset, RESETS), flag("decay_reset", decay_reset)
    model = nn.Sequential(*_modules(stages_of(graph), step, reset=reset, decay_reset=decay_reset))
    if "dt" not in graph.metadata:
        _point_to_dt(model, step, is_default=dt is None)
    return model


def _modules(stages: list[Stage], dt: float, **options: Any) -> Iterator[nn.Module]:
    """Yield the modules for a chain. Synapses and the neurons after them become one layer."""
    while stages:
        stage = stages.pop(0)
        if stage.kind in _SYNAPSES and stages and stages[0].kind in NEURONS:
            neurons = stages.pop(0)
            yield _layer(stage, neurons, *_lif_of(neurons, dt, options))
        elif stage.kind in NEURONS:
            yield from _bare_neurons(stage, *_lif_of(stage, dt, options))
        elif stage.kind in _SYNAPSES:
            yield _synapses(stage)
        elif stage.kind in INTEGRATORS:
            yield from _integrators_of(stage, dt)
        elif stage.kind == "Scale":
            yield Scale(_narrowed(stage.per_neuron("scale")))
        elif stage.kind == "Flatten":
            ends = flattened_dims(stage, stages[0] if stages else None)
            yield nn.Flatten(*(end + 2 * (end >= 0) for end in ends))
        else:
            divisor = 1 if stage.kind == "SumPool2d" else None
            yield EachStep(nn.AvgPool2d(*pooling_of(stage.node), divisor_override=divisor))


def _layer(synapses: Stage | None, neurons: Stage, lif: LIF, factor: Tensor) -> SpikingLayer:
    """Build a spiking layer, with the factor on the neurons' input folded into W and the bias."""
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
    # A checkpoint of such a model may hold the leak towards v_rest in a bias, and then needs one.
    has_bias = (
        bool(bias.any()) or lif.has_rest or (synapses is not None and synapses.kind == "Affine")
    )
    layer: SpikingLayer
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


def _bare_neurons(stage: Stage, lif: LIF, factor: Tensor) -> Iterator[nn.Module]:
    """Yield neurons that follow no synapses.

    They get fixed identity weights if they have a loop, or need the bias for ``v_rest`` that
    :func:`_layer` explains.
    """
    is_flat = factor.ndim == 1 and factor.shape == stage.shape
    if stage.loop is not None or (lif.has_rest and is_flat):
        layer = _layer(None, stage, lif, factor)
        layer.weight.requires_grad_(False)
        layer.feedback.copy_(layer.weight)
        yield layer
        return
    if not torch.allclose(factor, torch.ones_like(factor)):
        yield Scale(_narrowed(factor))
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
    weight = stage.numbers("weight")
    if getattr(stage.node, "bias", None) is None:
        return weight, weight.new_zeros(len(weight))
    bias = stage.numbers("bias").flatten()
    if len(bias) not in (1, len(weight)):
        stage.misfit(f"it has {len(bias)} biases for {len(weight)} outputs")
    return weight, bias.expand(len(weight))


@torch.no_grad()
def _fill(layer: Any, weight: Tensor, bias: Tensor, node: Any) -> nn.Module:
    layer.weight.copy_(_narrowed(weight))
    if layer.bias is not None:
        layer.bias.copy_(_narrowed(bias))
    if node is not None and "feedback" in node.metadata:
        layer.feedback.copy_(torch.tensor(np.asarray(node.metadata["feedback"])))
    return layer


def _by_channel(stage: Stage, values: Tensor, channels: int) -> Tensor:
    values = values.expand(stage.shape) if stage.shape else values
    values = values.reshape(channels if values.numel() > 1 else 1, -1)
    if not torch.allclose(values, values[:, :1], rtol=1e-5, atol=0):
        stage.refuse("its r / tau differs within a channel")
    return values[:, 0].expand(channels)


def _lif_of(stage: Stage, dt: float, options: dict[str, Any]) -> tuple[LIF, Tensor]:
    """Return a LIF whose v is measured from the reset, and the factor that its input needs."""
    r, threshold, reset = torch.broadcast_tensors(
        *map(stage.per_neuron, ("r", "v_threshold", "v_reset"))
    )
    if (threshold <= reset).any():
        stage.refuse("its threshold is not above its reset")
    tau_mem, tau_syn, rest = torch.tensor(torch.inf), None, 0 * r
    if stage.kind == "IF":
        factor = r * dt
    else:
        decay = _decay(stage, "tau" if stage.kind == "LIF" else "tau_mem", dt)
        factor, tau_mem = r * (1 - decay), _time_of(decay)
        rest = stage.per_neuron("v_leak") - reset
    if stage.kind == "CubaLIF":
        decay = _decay(stage, "tau_syn", dt)
        factor = factor * stage.per_neuron("w_in") * (1 - decay)
        tau_syn = _shared(_time_of(decay))
    options = options | {"tau_syn": tau_syn, "v_rest": _shared(rest)}
    return LIF(_shared(tau_mem), _shared(threshold - reset), **options), factor


def _integrators_of(stage: Stage, dt: float) -> Iterator[nn.Module]:
    """Yield the modules for an I, LI or CubaLI node."""
    r = stage.per_neuron("r")
    if stage.kind == "I":
        yield _integrator(torch.ones_like(r), r * dt, 0 * r)
        return
    r, leak = torch.broadcast_tensors(r, stage.per_neuron("v_leak"))
    if stage.kind == "CubaLI":
        decay = _decay(stage, "tau_syn", dt)
        yield _integrator(decay, stage.per_neuron("w_in") * (1 - decay), 0 * leak)
    decay = _decay(stage, "tau" if stage.kind == "LI" else "tau_mem", dt)
    yield _integrator(decay, r * (1 - decay), leak)


def _narrowed(values: Tensor) -> Tensor:
    """Copy numbers into torch's default dtype, onto its default device."""
    return torch.tensor(values.numpy(), dtype=torch.get_default_dtype())


def _integrator(decay: Tensor, gain: Tensor, rest: Tensor) -> LeakyIntegrator:
    return LeakyIntegrator(_narrowed(decay), _narrowed(gain), _narrowed(rest))


def _decay(stage: Stage, name: str, dt: float) -> Tensor:
    tau = stage.per_neuron(name)
    if tau.min() <= 0:
        stage.refuse(f"its {name} is not above 0")
    if tau.min() < dt * (1 - 1e-6):
        stage.refuse(
            f"its {name} of {tau.min():g} s is below the step of {dt:g} s. Pass a smaller dt"
        )
    return (1 - dt / tau).clamp(min=1e-30)


def _time_of(decay: Tensor) -> Tensor:
    """Return the time constant in steps, which is infinite for a decay of 1."""
    return 1 / decay.log().abs()


def _shared(values: Tensor) -> float | Tensor:
    return float(values.min()) if values.min() == values.max() else _narrowed(values)


def _point_to_dt(model: nn.Sequential, dt: float, is_default: bool) -> None:
    """Name ``dt`` in the warnings of silent neurons, and warn now of an unlikely default."""
    advice = (
        f"The NIR graph records no time step, and was loaded with dt={dt:g} s. Pass the step that "
        "it was written for to torchsal.nir.load: dt=1 if it counts time in steps, as Sinabs does."
    )
    for lif in model.modules():
        if isinstance(lif, LIF):
            silent, saturated = (advice if is_default else f"{x} {advice}" for x in lif.remedies)
            lif.remedies = silent, saturated
    steps = max(map(_steps_to_fire, [None, *model], model), default=0)
    if is_default and steps > _MOST_STEPS_TO_FIRE:
        warnings.warn(
            f"A layer needs about {steps:,.0f} steps of its strongest input to fire once. {advice}",
            stacklevel=3,
        )


@torch.no_grad()
def _steps_to_fire(before: nn.Module | None, module: nn.Module) -> float:
    """Estimate how long a layer's fastest neuron takes if each exciting input is 1 on each step.

    The result is 0 if there are no neurons, or if the time step is not what holds them back.
    """
    lif = module.neurons if isinstance(module, SpikingLayer) else module
    if not isinstance(lif, LIF) or torch.as_tensor(lif.tau_mem).min() < _PLAUSIBLE_TIME:
        return 0
    if isinstance(module, SpikingLayer):
        drive = module.weight.clamp(min=0).flatten(1).sum(1)
        drive = drive if module.bias is None else drive + module.bias.clamp(min=0)
    else:
        drive = before.factor if isinstance(before, Scale) else torch.ones(())
    strongest, threshold = float(drive.max()), float(torch.as_tensor(lif.threshold).min())
    return threshold / strongest if 0 < strongest < math.inf else 0
