"""Pictures of alignment, of spikes and of learning curves."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor, nn

from torchsal.metrics import Alignment, GradientAlignment, alignment
from torchsal.nn.layers.finding import Target, require_layers
from torchsal.nn.layers.sharding import whole_of

__all__ = ["angle_by_depth", "curves", "layer_scatter", "potentials", "raster", "scatter"]

_MOST_LAYER_LABELS = 20


def layer_scatter(axes: Axes, layer: nn.Module, *, points: int = 3000, color: str = "C0") -> None:
    """Draw one layer's B against its W as a scatter plot, labelled with the angle between them.

    Args:
        axes: The axes to draw into.
        layer: A reciprocal layer, or a module that holds exactly one.
        points: The largest number of synapses to draw. A larger layer shows a fixed random sample.
        color: The dots' colour, in any form that Matplotlib takes.

    Raises:
        ValueError: If ``layer`` holds no reciprocal layer, or several.

    Example:
        >>> import torchsal
        >>> layer_scatter(Figure().add_subplot(), torchsal.Reciprocal(20, 10))
    """
    (found, *others) = require_layers(layer).values()
    if others:
        raise ValueError("layer_scatter draws one layer. Use scatter(model) for several.")
    order = torch.randperm(found.feedback.numel(), generator=torch.Generator().manual_seed(0))
    weight, feedback = (
        whole_of(tensor.detach()).flatten().cpu().double()[order[:points]].numpy()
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
    """Draw B against W, with a panel for each reciprocal layer. Aligned weights lie on a line.

    Args:
        target: A model, a layer, or a list or dict of them.
        points: The largest number of synapses to draw for each layer.

    Returns:
        A new figure. Pyplot does not know of it, so use its ``savefig``.

    Example:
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
    """Break a long name at its dots, so that it fits above a panel."""
    lines = textwrap.wrap(name.replace(".", ". "), width=24, break_long_words=False)
    return "\n".join(line.replace(". ", ".") for line in lines)


def angle_by_depth(
    angles: Alignment | GradientAlignment | Mapping[str, Mapping[str, Any]],
    *,
    axes: Axes | None = None,
    colors: Mapping[str, str] | None = None,
) -> Figure:
    """Draw each layer's angle, with the layers in the order in which the model lists them.

    Args:
        angles: The result of :func:`~torchsal.gradient_alignment` or :func:`~torchsal.alignment`,
            or several of them by label, which get a line each. A mapping from each layer's name to
            its angle in degrees may stand in for one of those several.
        axes: The axes to draw into. By default a new figure is made.
        colors: The colours of some lines, by label. The others take Matplotlib's next colour.

    Returns:
        The figure that holds the axes.

    Example:
        >>> import torchsal
        >>> model = torchsal.convert(nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 2)))
        >>> gradients = torchsal.gradient_alignment(model, lambda: model(torch.ones(4)).sum())
        >>> figure = angle_by_depth({"gradient": gradients, "B": torchsal.alignment(model)})
    """
    if isinstance(angles, Alignment | GradientAlignment):
        is_of_weights = isinstance(angles, Alignment)
        angles = {"B against W" if is_of_weights else "gradient against backpropagation's": angles}
    # The longest goes first, since another may lack layers, such as frozen ones.
    longest_first = sorted(angles.values(), key=len, reverse=True)
    names = list(dict.fromkeys(name for report in longest_first for name in report))
    stride = max(1, math.ceil(len(names) / _MOST_LAYER_LABELS))
    shown = _without_common_prefix(names)[::stride]
    margin = 0.05 * max(map(len, shown), default=0)  # in inches, for the slanted names
    axes = axes or Figure(figsize=(7 + margin, 3.5 + margin), layout="constrained").add_subplot()
    for label, report in angles.items():
        depths = [depth for depth, name in enumerate(names) if name in report]
        values: Any = [getattr(report[names[at]], "angle", report[names[at]]) for at in depths]
        color = (colors or {}).get(label)
        axes.plot(depths, values, marker=".", label=label, color=color, clip_on=False)
    axes.axhline(90, color="0.3", linewidth=0.8, linestyle=":")
    slant: Any = {"rotation": 45, "ha": "right", "size": 8} if sum(map(len, shown)) > 40 else {}
    axes.set_xticks(range(0, len(names), stride), shown, rotation_mode="anchor", **slant)
    axes.set(xlabel="layer", ylabel="angle (°)", ylim=(0, None))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    axes.legend(frameon=False)
    return _figure_of(axes)


def _without_common_prefix(names: list[str]) -> list[str]:
    """Drop the parent modules that all of these layers share."""
    parts = [name.split(".") for name in names]
    while parts and all(len(each) > 1 and each[0] == parts[0][0] for each in parts):
        parts = [each[1:] for each in parts]
    return [".".join(each) for each in parts]


def curves(
    axes: Axes,
    series: Mapping[str, tuple[Sequence[float], Sequence[float]]],
    *,
    xlabel: str = "epoch",
    ylabel: str = "",
    colors: Mapping[str, str] | None = None,
) -> None:
    """Draw learning curves, with a legend.

    Args:
        axes: The axes to draw into.
        series: The x values and the y values of each line, by its label.
        xlabel: The label of the x axis.
        ylabel: The label of the y axis.
        colors: The colours of some lines, by label. The others take Matplotlib's next colour.

    Example:
        >>> curves(Figure().add_subplot(), {"SAL": ([1, 2, 3], [60, 30, 15])}, ylabel="angle")
    """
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
    """Draw a spike raster, with a row for each neuron and a tick for each spike.

    Args:
        spikes: Spike trains of shape ``(time, neurons)`` or ``(time, batch, *)``.
        sample: The index in the batch, if there is a batch dimension.
        axes: The axes to draw into. By default a new figure is made.

    Returns:
        The figure that holds the axes.

    Example:
        >>> figure = raster(torch.rand(100, 8) < 0.1)
    """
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
    """Draw membrane potentials over time, with a dot for each spike.

    Args:
        u: Potentials of shape ``(time, neurons)`` or ``(time, batch, *)``.
        spikes: Spike trains of the same shape. By default no spikes are drawn.
        sample: The index in the batch, if there is a batch dimension.
        neurons: How many neurons to draw, from the first on.
        axes: The axes to draw into. By default a new figure is made.

    Returns:
        The figure that holds the axes.

    Example:
        >>> u = torch.randn(100, 8)
        >>> figure = potentials(u, u > 1)
    """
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
