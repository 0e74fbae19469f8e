"""Figure 2: unequal weights skew the spike timing of two neurons, and SAL undoes that."""

from collections.abc import Iterator

import numpy as np
import torch
from matplotlib.figure import Figure

from torchsal import ExpWindow, theory
from torchsal.engine import Network, simulate

from ..studies.principle import UPDATE_STEPS, Settings, learning_courses, pair_of
from .panels import W12, W21, columns, grouped, legend, mosaic, where
from .work import Row, Work

SETTINGS, GRID = Settings(), np.linspace(-2, 2, 17).tolist()
COLORS = {"both": "C3", "w12": "0.4", "w21": "0.4"}


def measure(work: Work) -> list[Row]:
    return work.part("two neurons", lambda: _rows(Settings(updates=work.pick(300, 150))))


def _rows(s: Settings) -> Iterator[Row]:
    weights = {(0, 0): pair_of(s.w12, s.w21)[None]}
    network = Network([torch.tensor([[s.b1, s.b2]])], weights, s.tau_ref)
    spikes = simulate(network, 16 * s.tau_ref, record=True, seed=s.seed).spikes
    assert spikes is not None
    yield from (
        {"panel": "b", "step": t, "neuron": n + 1} for t, n in spikes[:, 0, 0].nonzero().tolist()
    )
    for sign in 1, -1:
        lags, p = theory.stdd(sign * s.w12, sign * s.w21, s.b1, s.b2, tau_ref=s.tau_ref)
        for lag, value in zip(lags.tolist(), p.tolist(), strict=True):
            yield {"panel": "c1", "sign": sign, "lag": lag, "probability": value}
    for lag, value in enumerate(ExpWindow().values(s.tau_ref)[: 4 * s.tau_ref].tolist(), start=1):
        yield from ({"panel": "c2", "lag": x * lag, "change": -x * value} for x in (1, -1))
    for plastic, course in learning_courses(s).items():
        for update, (w12, w21) in enumerate(course.tolist()):
            yield {
                "panel": "d",
                "plastic": plastic,
                "step": update * UPDATE_STEPS,
                "w12": w12,
                "w21": w21,
            }
    drifts = theory.phase_plane(GRID, GRID, s.b1, s.b2, tau_ref=s.tau_ref).tolist()
    for at, w21 in enumerate(GRID):
        rest = theory.attractor(w21, s.b1, s.b2, tau_ref=s.tau_ref)
        for w12, row in zip(GRID, drifts, strict=True):
            yield {"panel": "e", "w12": w12, "w21": w21, "drift": row[at], "attractor": rest}


def draw(rows: list[Row]) -> Figure:
    layout = [["b", "c1", "d"], ["b", "c1:inhibitory", "e"], [".", "c2", "e"]]
    figure, panels = mosaic(layout, 12, 7.5)
    steps, neurons = columns(where(rows, panel="b"), "step", "neuron")
    panels["b"].vlines(steps, neurons - 0.15, neurons + 0.15, color="0.1")
    for at in np.flatnonzero(np.diff(neurons)):
        is_causal = neurons[at] == 2
        panels["b"].hlines(
            1.48 + 0.04 * is_causal, *steps[at : at + 2], "C4" if is_causal else "C0", linewidth=5
        )
    panels["b"].set(xlabel=f"step (purple: causal for {W12})", ylabel="neuron", yticks=[1, 2])
    for name, sign in ("c1", 1), ("c1:inhibitory", -1):
        lags, p = columns(where(rows, panel="c1", sign=sign), "lag", "probability")
        panels[name].bar(lags, p, 1, color=np.where(lags > 0, "C4", "C0"))
        title = f"{W12} = {sign * SETTINGS.w12:g}, {W21} = {sign * SETTINGS.w21:g}"
        panels[name].set(title=title, ylabel="probability")
    lags, changes = columns(where(rows, panel="c2"), "lag", "change")
    panels["c2"].bar(lags, changes, 1, color=np.where(lags > 0, "C4", "C0"))
    panels["c2"].set(xlabel="lag $t_1 - t_2$ (steps)", ylabel=f"change of {W12}")

    plane = columns(where(rows, panel="e"), "w12", "w21", "drift", "attractor")
    w12, w21, drift, rest = (each.reshape(len(GRID), -1) for each in plane)
    mesh = panels["e"].pcolormesh(w12, w21, np.abs(drift), cmap="Oranges", shading="gouraud")
    figure.colorbar(mesh, ax=panels["e"], label="size of the update")
    panels["e"].quiver(*(each[::2, ::2] for each in (w12, w21, drift, -drift)), pivot="middle")
    panels["e"].plot(rest[:, 0], w21[:, 0], color="C0", linewidth=2)
    panels["e"].set(xlabel=W12, ylabel=W21, aspect="equal")
    for plastic, own in grouped(where(rows, panel="d"), "plastic").items():
        steps, *weights = columns(own, "step", "w12", "w21")
        shown = weights if plastic == "both" else [weights[plastic == "w21"]]
        line, *_ = panels["d"].plot(steps / 1e6, np.transpose(shown), color=COLORS[plastic])
        line.set_label({"both": "both plastic", "w12": "one plastic"}.get(plastic))
        panels["e"].plot(*weights, color=COLORS[plastic], linewidth=2)
    panels["d"].set(xlabel="steps (millions)", ylabel="weight")
    legend(panels["d"], loc=(0.6, 0.58))
    return figure
