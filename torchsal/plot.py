"""Pictures of alignment, of spikes and of learning curves."""

import math
import textwrap
from collections.abc import Mapping, Sequence

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor, nn

from torchsal.metrics import alignment
from torchsal.nn.layers.finding import Target, require_layers

__all__ = ["curves", "layer_scatter", "potentials", "raster", "scatter"]


def layer_scatter(axes: Axes, layer: nn.Module, *, points: int = 3000, color: str = "C0") -> None:
    """Draw B against W for up to ``points`` synapses of a layer, and note its angle."""
    (found, *others) = require_layers(layer).values()
    if others:
        raise ValueError("layer_scatter draws one layer. Use scatter(model) for several.")
    order = torch.randperm(found.feedback.numel(), generator=torch.Generator().manual_seed(0))
    weight, feedback = (
        tensor.detach().flatten().cpu().double()[order[:points]].numpy()
        for tensor in (found.effective_weight(), found.feedback_in_use())
    )
    size, alpha = (4, 0.4) if len(weight) > 300 else (16, 0.8)
    axes.scatter(weight, feedback, s=size, alpha=alpha, color=color, linewidths=0, rasterized=True)
    axes.axline((0, 0), slope=1, color="0.3", linewidth=0.8)
    reach = max(map(abs, (*axes.get_xlim(), *axes.get_ylim())))
    (measured,) = alignment(found).values()
    backing = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
    label = f"{measured.angle:.0f}°"
    axes.text(0.05, 0.95, label, transform=axes.transAxes, va="top", bbox=backing)
    axes.set(xlabel="W", ylabel="B", xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    axes.locator_params(nbins=4)


def scatter(target: Target, *, points: int = 3000) -> Figure:
    """Return a figure of B against W, with a panel for each reciprocal layer.

    >>> import torchsal
    >>> figure = scatter(torchsal.Reciprocal(20, 10))
    >>> figure.axes[0].get_ylabel()
    'B'
    """
    layers = require_layers(target)
    rows = math.ceil(len(layers) / 5)
    columns = math.ceil(len(layers) / rows)
    figure = Figure(figsize=(2.6 * columns, 2.6 * rows), layout="constrained")
    for number, (name, layer) in enumerate(layers.items(), start=1):
        axes = figure.add_subplot(rows, columns, number, title=_wrapped(name))
        layer_scatter(axes, layer, points=points)
    return figure


def _wrapped(name: str) -> str:
    """A long name, broken at its dots to fit above a panel."""
    lines = textwrap.wrap(name.replace(".", ". "), width=24, break_long_words=False)
    return "\n".join(line.replace(". ", ".") for line in lines)


def curves(
    axes: Axes,
    series: Mapping[str, tuple[Sequence[float], Sequence[float]]],
    *,
    xlabel: str = "epoch",
    ylabel: str = "",
    colors: Mapping[str, str] | None = None,
) -> None:
    """Draw a labelled line for each ``name: (x, y)``."""
    for name, (x, y) in series.items():
        marker = "." if len(x) <= 30 else None
        axes.plot(x, y, label=name, marker=marker, color=(colors or {}).get(name))
    if all(float(value).is_integer() for x, _ in series.values() for value in x):
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    if series:
        axes.legend(frameon=False)


def raster(spikes: Tensor, *, sample: int = 0, axes: Axes | None = None) -> Figure:
    """Draw a tick for each spike of ``(time, n)``, or of one ``sample`` of ``(time, batch, *)``."""
    trains = _one_sample(spikes, sample)
    axes = axes or Figure(figsize=(7, 3), layout="constrained").add_subplot()
    steps, neurons = trains.nonzero().T
    axes.vlines(steps, neurons - 0.4, neurons + 0.4, color="0.15", linewidth=0.8)
    axes.set(xlim=(-0.5, len(trains) - 0.5), ylim=(-0.5, trains.shape[1] - 0.5))
    axes.set(xlabel="step", ylabel="neuron")
    axes.yaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    return _figure_of(axes)


def potentials(
    u: Tensor,
    spikes: Tensor | None = None,
    *,
    sample: int = 0,
    neurons: int = 4,
    axes: Axes | None = None,
) -> Figure:
    """Draw the potentials of the first ``neurons`` and their spikes, shaped as for ``raster``."""
    if spikes is not None and spikes.shape != u.shape:
        raise ValueError(
            f"spikes need the potentials' shape {tuple(u.shape)}, but have {tuple(spikes.shape)}."
        )
    axes = axes or Figure(figsize=(7, 3), layout="constrained").add_subplot()
    for neuron, trace in enumerate(_one_sample(u, sample).T[:neurons]):
        (line,) = axes.plot(trace, drawstyle="steps-mid", linewidth=1, label=f"neuron {neuron}")
        if spikes is not None:
            steps = _one_sample(spikes, sample)[:, neuron].nonzero()[:, 0]
            axes.plot(steps, trace[steps], "o", color=line.get_color(), markersize=4)
    axes.set(xlabel="step", ylabel="potential u")
    axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return _figure_of(axes)


def _one_sample(sequence: Tensor, sample: int) -> Tensor:
    if sequence.ndim < 2:
        raise ValueError(
            f"Expected the shape (time, n) or (time, batch, *), but got {tuple(sequence.shape)}."
        )
    chosen = sequence if sequence.ndim == 2 else sequence[:, sample].flatten(1)
    return chosen.detach().cpu().float()


def _figure_of(axes: Axes) -> Figure:
    figure = axes.get_figure(root=True)
    assert figure is not None
    return figure
