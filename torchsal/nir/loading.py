"""From a NIR graph to a model whose errors go through B."""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsal.checks import positive
from torchsal.extras import import_extra
from torchsal.nir.exporting import PSPS
from torchsal.nir.modules import DEFAULT_DT, EachStep, LeakyIntegrator, Scale
from torchsal.nir.topology import MATRICES, NEURONS, Stage, stages_of
from torchsal.nn import LIF, Readout, Reciprocal, ReciprocalConv2d, SpikingConv2d, SpikingLinear

_SYNAPSES = (*MATRICES, "Conv2d")


def load(graph: Any, *, dt: float | None = None) -> nn.Sequential:
    """Build a model from a NIR graph. Any rule can train it.

    Each B is drawn at random, unless :func:`export` stored it.

    Args:
        graph: A ``nir.NIRGraph``, or the path of its file. It must be a chain, in which neurons may
            also reach themselves through one matrix.
        dt: The length of one step, in seconds. By default it is the one that :func:`export`
            recorded, or else 0.0001.

    Returns:
        The layers in order, which take ``(time, batch, *)``.

    Raises:
        NotImplementedError: If a node has no counterpart here, or the graph is not a chain. The
            message names the node.
        ValueError: If the file is damaged, or ``dt`` is not positive.
        TypeError: If ``graph`` is neither a graph nor a path.
        ImportError: If the extra ``nir`` is not installed.

    Example:
        >>> from torchsal.nir import export
        >>> graph = export(SpikingLinear(4, 3, neuron=LIF()), torch.zeros(5, 1, 4))
        >>> load(graph)(torch.zeros(5, 1, 4)).shape
        torch.Size([5, 1, 3])
    """
    nir = import_extra("nir", "nir", "Exchanging models")
    if isinstance(graph, str | os.PathLike):
        graph = _read(nir, graph)
    if not isinstance(graph, nir.NIRGraph):
        raise TypeError(f"Expected a nir.NIRGraph or its file, but got a {type(graph).__name__}.")
    dt = positive("dt", graph.metadata.get("dt", DEFAULT_DT) if dt is None else dt)
    return nn.Sequential(*_modules(stages_of(graph), dt))


def _read(nir: Any, path: str | os.PathLike[str]) -> Any:
    with open(path, "rb"):  # for the usual errors
        try:
            return nir.read(path)
        except Exception as error:  # h5py and nir each fail in several ways of their own
            raise ValueError(
                f"{path} is damaged, or is no NIR file ({error}). Write it again."
            ) from error


def _modules(stages: list[Stage], dt: float) -> Iterator[nn.Module]:
    """Yield the modules for a chain. Synapses and the neurons after them become one layer."""
    while stages:
        stage = stages.pop(0)
        if stage.kind in _SYNAPSES and stages and stages[0].kind in NEURONS:
            yield _layer(stage, stages.pop(0), dt)
        elif stage.kind in NEURONS:
            yield from _bare_neurons(stage, dt)
        elif stage.kind in _SYNAPSES:
            yield _synapses(stage)
        elif stage.kind in ("LI", "CubaLI"):
            yield from _integrators(stage, dt)
        elif stage.kind == "Scale":
            yield Scale(_tensor(stage.node.scale))
        elif stage.kind == "Flatten":
            ends = int(stage.node.start_dim), int(stage.node.end_dim)
            yield nn.Flatten(*(end + 2 * (end >= 0) for end in ends))
        elif stage.kind in ("AvgPool2d", "SumPool2d"):
            node = stage.node
            size, stride, padding = map(_pair, (node.kernel_size, node.stride, node.padding))
            divisor = 1 if stage.kind == "SumPool2d" else None
            yield EachStep(nn.AvgPool2d(size, stride, padding, divisor_override=divisor))
        else:
            stage.refuse("it has no counterpart here")


def _numbers(stage: Stage, *names: str) -> list[Tensor]:
    values = [torch.tensor(np.array(getattr(stage.node, name), np.float64)) for name in names]
    if not all(each.isfinite().all() for each in values):
        stage.refuse("it has NaN or infinite numbers")
    return values


def _decay(stage: Stage, name: str, dt: float) -> Tensor:
    (tau,) = _numbers(stage, name)
    if tau.min() < dt * (1 - 1e-6):
        stage.refuse(
            f"its {name} of {tau.min():g} s is below the step of {dt:g} s. Pass a smaller dt"
        )
    return (1 - dt / tau).clamp(min=1e-30)


def _neurons(stage: Stage, dt: float) -> tuple[LIF, Tensor, Tensor]:
    """Return a LIF whose v is measured from the reset, and the factor and offset on its input."""
    r, threshold, reset = _numbers(stage, "r", "v_threshold", "v_reset")
    if (threshold <= reset).any():
        stage.refuse("its threshold is not above its reset")
    if stage.kind == "IF":
        return LIF(torch.inf, _shared(threshold - reset)), r * dt, 0 * r
    (leak,), tau_syn = _numbers(stage, "v_leak"), None
    decay = _decay(stage, "tau" if stage.kind == "LIF" else "tau_mem", dt)
    factor, offset = r * (1 - decay), (leak - reset) * (1 - decay)
    if stage.kind == "CubaLIF":
        if offset.any():
            stage.refuse("its v_leak differs from its v_reset")
        syn_decay = _decay(stage, "tau_syn", dt)
        factor = factor * _numbers(stage, "w_in")[0] * (1 - syn_decay)
        tau_syn = _shared(-1 / syn_decay.log())
    lif = LIF(_shared(-1 / decay.log()), _shared(threshold - reset), tau_syn=tau_syn)
    return lif, factor, offset


def _layer(synapses: Stage | None, neurons: Stage, dt: float) -> SpikingLinear | SpikingConv2d:
    """Build a spiking layer, with the neurons' factor and offset folded into W and the bias."""
    lif, factor, offset = _neurons(neurons, dt)
    if synapses is None:
        weight, bias = torch.eye(len(factor), dtype=torch.float64), 0 * offset
    else:
        weight, bias = _weights(synapses)
    factor, offset = (_by_channel(neurons, each, len(weight)) for each in (factor, offset))
    if neurons.loop is not None:
        looped, more = _weights(Stage(neurons.name, neurons.loop))
        bias = bias + more
    bias = bias * factor + offset
    has_bias = bool(bias.any()) or (synapses is not None and synapses.kind == "Affine")
    layer: SpikingLinear | SpikingConv2d
    if synapses is not None and synapses.kind == "Conv2d":
        if neurons.loop is not None:
            neurons.refuse("a convolution's neurons cannot be recurrent")
        layer = SpikingConv2d(*_convolution(synapses.node), has_bias, neuron=lif)
    else:
        sizes = weight.shape[1], weight.shape[0]
        layer = SpikingLinear(*sizes, has_bias, neuron=lif, recurrent=neurons.loop is not None)
    weight = weight * factor.view(-1, *[1] * (weight.ndim - 1))
    _fill(layer.synapses, weight, bias, synapses and synapses.node)
    if layer.recurrent is not None:
        _fill(layer.recurrent, looped * factor[:, None], bias, neurons.loop)
    return layer


def _bare_neurons(stage: Stage, dt: float) -> Iterator[nn.Module]:
    """Yield neurons that follow no synapses. An offset or a loop gets fixed identity weights."""
    lif, factor, offset = _neurons(stage, dt)
    if stage.loop is not None or offset.any():
        if factor.ndim != 1:
            stage.refuse("its v_leak needs synapses before it")
        layer = _layer(None, stage, dt)
        layer.weight.requires_grad_(False)
        layer.feedback.copy_(layer.weight)
        yield layer
        return
    if not torch.allclose(factor, torch.ones_like(factor)):
        yield Scale(_tensor(factor))
    yield lif


def _synapses(stage: Stage) -> nn.Module:
    (weight, bias), has_bias = _weights(stage), stage.kind != "Linear"
    if stage.kind == "Conv2d":
        convolution = ReciprocalConv2d(*_convolution(stage.node))
        return EachStep(_fill(convolution, weight, bias, stage.node))
    if (about := stage.node.metadata.get("readout")) is None:
        return _fill(Reciprocal(weight.shape[1], len(weight), has_bias), weight, bias, stage.node)
    options = {"skip": about["skip"], "tau_ref": about.get("tau_ref", 10), "psp": None}
    if "psp" in about:
        options["psp"] = PSPS[about["psp"]](*[float(about[k]) for k in about if k == "tau_syn"])
    readout = Readout(weight.shape[1], len(weight), has_bias, **options)
    _fill(readout.synapses, weight / about["area"], bias, stage.node)
    return readout


def _integrators(stage: Stage, dt: float) -> Iterator[nn.Module]:
    r, leak = _numbers(stage, "r", "v_leak")
    if stage.kind == "CubaLI":
        decay = _decay(stage, "tau_syn", dt)
        gain = _numbers(stage, "w_in")[0] * (1 - decay)
        yield LeakyIntegrator(*map(_tensor, (decay, gain, 0 * leak)))
    decay = _decay(stage, "tau" if stage.kind == "LI" else "tau_mem", dt)
    yield LeakyIntegrator(*map(_tensor, (decay, r * (1 - decay), leak)))


def _weights(stage: Stage) -> tuple[Tensor, Tensor]:
    (weight,) = _numbers(stage, "weight")
    if weight.ndim != (4 if stage.kind == "Conv2d" else 2):
        stage.refuse(f"its weight has the shape {tuple(weight.shape)}")
    is_missing = getattr(stage.node, "bias", None) is None
    return weight, weight.new_zeros(len(weight)) if is_missing else _numbers(stage, "bias")[0]


def _convolution(node: Any) -> tuple[Any, ...]:
    """Return the arguments of ``nn.Conv2d``, up to ``groups``."""
    (outputs, inputs, *size), groups = node.weight.shape, int(node.groups)
    padding = node.padding if isinstance(node.padding, str) else _pair(node.padding)
    return inputs * groups, outputs, size, _pair(node.stride), padding, _pair(node.dilation), groups


@torch.no_grad()
def _fill(layer: Any, weight: Tensor, bias: Tensor, node: Any) -> nn.Module:
    layer.weight.copy_(weight)
    if layer.bias is not None:
        layer.bias.copy_(bias)
    if node is not None and "feedback" in node.metadata:
        layer.feedback.copy_(_tensor(node.metadata["feedback"]))
    return layer


def _by_channel(stage: Stage, values: Tensor, channels: int) -> Tensor:
    values = values.reshape(channels if values.numel() > 1 else 1, -1)
    if not torch.allclose(values, values[:, :1], rtol=1e-5, atol=0):
        stage.refuse("its r / tau or v_leak differs within a channel")
    return values[:, 0].expand(channels)


def _shared(values: Tensor) -> float | Tensor:
    return float(values.min()) if values.min() == values.max() else _tensor(values)


def _tensor(values: Any) -> Tensor:
    return torch.tensor(np.asarray(values), dtype=torch.get_default_dtype())


def _pair(values: Any) -> tuple[int, int]:
    first, second = np.broadcast_to(values, 2).tolist()
    return int(first), int(second)
