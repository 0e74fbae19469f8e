"""Figure 10: SAL between two excitatory neurons that inhibit each other through two others."""

from collections.abc import Iterator
from itertools import product

import torch
from matplotlib.figure import Figure

from torchsal.engine import Network, simulate

from ..studies.dale import DIRECT, TAU_REF, circuits, effective_weights
from .panels import columns, diagonal, legend, mosaic, where
from .work import Row, Work

GRID = torch.linspace(0, 2, 9).tolist()


def measure(work: Work) -> list[Row]:
    return work.part("four neurons", lambda: _rows(work.pick(2_000_000, 300_000)))


def _rows(steps: int) -> Iterator[Row]:
    direct = torch.tensor(list(product(GRID, GRID)))
    weights, biases = (x.repeat(len(direct), *[1] * (x.ndim - 1)) for x in circuits(1, 0.2, seed=0))
    weights[:, *DIRECT] = direct
    effective, pairs = effective_weights(weights, biases), torch.zeros(len(direct), 2, 2)
    pairs[:, *DIRECT] = effective
    dale = simulate(Network([biases], {(0, 0): weights}, TAU_REF), steps, pairs=[(0, 0)], seed=0)
    plain = simulate(Network([biases[:, :2]], {(0, 0): pairs}, TAU_REF), steps, seed=0)
    drift, rates = (
        TAU_REF * dale.g[0, 0][:, 0, 0, 1],
        TAU_REF * torch.stack([dale.rates[:, 1], plain.rates[:, 1]], 1),
    )
    names = "direct_w12", "direct_w21", "w12", "w21", "drift", "rate", "rate_without_dale"
    for values in torch.cat([direct, effective, drift[:, None], rates], dim=1).tolist():
        yield dict(zip(names, values, strict=True))


def draw(rows: list[Row]) -> Figure:
    figure, panels = mosaic([["b", "c"]], 10, 4.4, width_ratios=(1, 1.2))
    w21, rates, plain = columns(where(rows, direct_w12=1), "w21", "rate", "rate_without_dale")
    panels["b"].plot(w21, plain, color="0.3", label="two neurons with the effective weights")
    panels["b"].plot(w21, rates, "o", color="C0", label="under Dale's law")
    panels["b"].set(xlabel="effective $W_{21}$", ylabel="rate of neuron 2, times τ")
    legend(panels["b"])
    w12, w21, drift = (x.reshape(len(GRID), -1) for x in columns(rows, "w12", "w21", "drift"))
    mesh = panels["c"].pcolormesh(w12, w21, abs(drift), cmap="Oranges", shading="gouraud")
    figure.colorbar(mesh, ax=panels["c"], label="size of the update")
    panels["c"].quiver(w12, w21, drift, -drift, pivot="middle")
    panels["c"].contour(w12, w21, drift, [0], colors="C0")
    panels["c"].set(xlabel="effective $W_{12}$", ylabel="effective $W_{21}$", aspect="equal")
    panels["c"].set(
        xlim=(w12.min(), w12.max()), ylim=(w21.min(), w21.max()), title="blue: no drift"
    )
    panels["c"].locator_params(nbins=5)
    diagonal(panels["c"])
    return figure
