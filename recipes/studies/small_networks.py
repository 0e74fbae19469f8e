"""SAL in a batch of networks of a few neurons, and the planes of their weights."""

import math
from typing import Any

import pandas as pd
import torch
from matplotlib.axes import Axes
from torch import Tensor

from torchsal import progress
from torchsal.engine import Network, simulate
from torchsal.neuron import PSP, RectPSP
from torchsal.seeds import derive_seed

W12, W21 = "$W_{12}$", "$W_{21}$"


def weight_course(
    weights: Tensor,
    biases: Tensor,
    rates: Tensor,
    *,
    tau_ref: int,
    updates: int,
    steps: int,
    seed: int,
    signs: Tensor | None = None,
    senders: list[int] | None = None,
    psp: PSP = RectPSP(),
) -> Tensor:
    """Apply ΔW = rates·τ·G again and again. Returns W as ``(updates + 1, batch, post, pre)``.

    ``rates`` is each synapse's learning rate. With ``signs``, each sender's weights keep its sign.
    ``senders`` names, for each neuron, the one whose spikes time the plasticity of its synapses.
    """
    course, state = [weights], None
    for update in progress.over(range(updates), f"{updates:,} updates"):
        network = Network([biases.expand(len(weights), -1)], {(0, 0): course[-1]}, tau_ref, psp)
        own_seed = derive_seed(seed, update)
        activity = simulate(network, steps, pairs=[(0, 0)], state=state, seed=own_seed)
        g = activity.g[0, 0][:, 0, :, senders or slice(None)]
        state, new = activity.state, course[-1] + rates * tau_ref * g
        course.append(new if signs is None else signs * (signs * new).clamp(min=0))
    return torch.stack(course)


def diagonal(axes: Axes) -> None:
    axes.axline((0, 0), slope=1, color="0.5", linewidth=0.8)


def draw_drift(axes: Axes, plane: pd.DataFrame, stride: int = 1) -> list[Any]:
    """Draw SAL's update over a square grid of weights. Returns W₁₂, W₂₁ and it as matrices."""
    side = math.isqrt(len(plane))
    w12, w21, drift = (plane[key].to_numpy().reshape(side, -1) for key in ("w12", "w21", "drift"))
    mesh = axes.pcolormesh(w12, w21, abs(drift), cmap="Oranges", shading="gouraud", rasterized=True)
    axes.figure.colorbar(mesh, cax=axes.inset_axes((1.04, 0, 0.05, 1)), label="size of the update")
    axes.quiver(*(each[::stride, ::stride] for each in (w12, w21, drift, -drift)), pivot="middle")
    axes.set(xlabel=W12, ylabel=W21, aspect="equal")
    return [w12, w21, drift]
