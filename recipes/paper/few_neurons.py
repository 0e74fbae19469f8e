"""The figures about two neurons, or four: 2, 10, 11, 12 and 14."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from matplotlib.figure import Figure

from torchsal import ExpWindow, theory
from torchsal.engine import Network, simulate
from torchsal.neuron import PSP

from ..drawing import legend_below, legend_beside, mosaic
from ..studies import dale
from ..studies import principle as pair
from ..studies import psp_shapes as shapes
from ..studies.principle import LAG, Settings, weights_label
from ..studies.results import Row, where
from ..studies.small_networks import W12, W21, diagonal, draw_drift
from .work import Work

CAUSAL, ACAUSAL = "C4", "C0"
SHAPES_TAU_REF = 10


def principle(work: Work) -> Figure:
    """Figure 2: unequal weights skew the spike timing of two neurons, and SAL undoes that."""
    s = Settings(updates=work.pick(300, 150))
    table = work.table(work.part("two neurons", partial(_principle_rows, s)))
    layout = [["b", "c1", "d"], ["b", "c1:inhibitory", "e"], [".", "c2", "e"]]
    figure, panels = mosaic(layout, 12, 7.5)
    steps, neurons = where(table, panel="b")[["step", "neuron"]].to_numpy().T
    panels["b"].vlines(steps, neurons - 0.15, neurons + 0.15, color="0.1")
    for at in np.flatnonzero(np.diff(neurons)):
        height, color = (1.52, CAUSAL) if neurons[at] == 2 else (1.48, ACAUSAL)
        panels["b"].hlines(height, *steps[at : at + 2], color, linewidth=5)
    panels["b"].set(xlabel=f"step (purple: causal for {W12})", ylabel="neuron", yticks=[1, 2])
    for name, sign in ("c1", 1), ("c1:inhibitory", -1):
        own = where(table, panel="c1", sign=sign)
        panels[name].bar(own.lag, own.probability, 1, color=np.where(own.lag > 0, CAUSAL, ACAUSAL))
        panels[name].set(title=weights_label(sign * s.w12, sign * s.w21), ylabel="probability")
    own = where(table, panel="c2")
    panels["c2"].bar(own.lag, own.change, 1, color=np.where(own.lag > 0, CAUSAL, ACAUSAL))
    panels["c2"].set(xlabel=LAG, ylabel=f"change of {W12}")
    pair.draw_learning(panels["d"], panels["e"], where(table, panel="d"))
    pair.draw_plane(panels["e"], where(table, panel="e"))
    return figure


def _principle_rows(s: Settings) -> Iterator[Row]:
    weights = {(0, 0): pair.pair_of(s.w12, s.w21)[None]}
    network = Network([torch.tensor([[s.b1, s.b2]])], weights, s.tau_ref)
    spikes = simulate(network, 16 * s.tau_ref, record=True, seed=s.seed).spikes
    assert spikes is not None
    for step, neuron in spikes[:, 0, 0].nonzero().tolist():
        yield {"panel": "b", "step": step, "neuron": neuron + 1}
    for sign in 1, -1:
        lags, p = theory.stdd(sign * s.w12, sign * s.w21, s.b1, s.b2, tau_ref=s.tau_ref)
        for lag, value in zip(lags.tolist(), p.tolist(), strict=True):
            yield {"panel": "c1", "sign": sign, "lag": lag, "probability": value}
    for lag, value in enumerate(ExpWindow().values(s.tau_ref)[: 4 * s.tau_ref].tolist(), start=1):
        yield from ({"panel": "c2", "lag": x * lag, "change": -x * value} for x in (1, -1))
    for row in pair.learning_rows(s):
        yield {"panel": "d", "step": row.pop("update") * pair.UPDATE_STEPS, **row}
    yield from ({"panel": "e", **row} for row in pair.plane_rows(s))


def dales_law(work: Work) -> Figure:
    """Figure 10: SAL between two excitatory neurons that inhibit each other through two others."""
    steps = work.pick(2_000_000, 300_000)
    table = work.table(work.part("four neurons", partial(_dale_rows, steps)))
    figure, panels = mosaic([["b", "c"]], 10, 4.4, width_ratios=(1, 1.2))
    rates, plane, own = panels["b"], panels["c"], where(table, direct_w12=1)
    rates.plot(
        own.w21, own.rate_without_dale, "0.3", label="two neurons with the effective weights"
    )
    rates.plot(own.w21, own.rate, "o", color="C0", label="under Dale's law")
    rates.set(xlabel=f"effective {W21}", ylabel="rate of neuron 2, times τ")
    plane.contour(*draw_drift(plane, table), [0], colors="C0")
    plane.set(xlabel=f"effective {W12}", ylabel=f"effective {W21}", title="blue: no drift")
    plane.set(xlim=(table.w12.min(), table.w12.max()), ylim=(table.w21.min(), table.w21.max()))
    plane.locator_params(nbins=5)
    diagonal(plane)
    legend_below(figure)
    return figure


def _dale_rows(steps: int) -> Iterator[Row]:
    direct, tau = torch.cartesian_prod(*[torch.linspace(0, 2, 9)] * 2), dale.TAU_REF
    weights, biases = (torch.cat([x] * len(direct)) for x in dale.circuits(1, 0.2, seed=0))
    weights[:, *dale.DIRECT] = direct
    effective, pairs = dale.effective_weights(weights, biases), torch.zeros(len(direct), 2, 2)
    pairs[:, *dale.DIRECT] = effective
    four = simulate(Network([biases], {(0, 0): weights}, tau), steps, pairs=[(0, 0)], seed=0)
    two = simulate(Network([biases[:, :2]], {(0, 0): pairs}, tau), steps, seed=0)
    measured = tau * torch.stack([four.g[0, 0][:, 0, 0, 1], four.rates[:, 1], two.rates[:, 1]], 1)
    names = "direct_w12", "direct_w21", "w12", "w21", "drift", "rate", "rate_without_dale"
    for values in torch.cat([direct, effective, measured], dim=1).tolist():
        yield dict(zip(names, values, strict=True))


def psp_shapes(work: Work) -> Figure:
    """Figure 11: where SAL settles under three PSPs. Dots are simulated, with PSPs that add up."""
    table = work.table(
        {"psp": name, **row}
        for name, psp in shapes.shapes_of(SHAPES_TAU_REF).items()
        for row in work.part(f"the {name} PSP", partial(_shape_rows, psp, work))
    )
    layout = [[letter, f"{letter}:short", f"{letter}:long"] for letter in "abcd"]
    figure, panels = mosaic(layout, 10, 11, height_ratios=(1, 1.4, 2.4, 2.4))
    for name, title in shapes.TITLES.items():
        shape, timing, plane, heat = (panels.get(f"{x}:{name}", panels[x]) for x in "abcd")
        own = where(table, psp=name)
        shapes.draw_shape(shape, where(own, panel="a").value.tolist(), title)
        shapes.draw_deviations(heat, where(own, panel="d").set_index(["b1", "b2"]).value.unstack())
        diagonal(plane)
        for number, (b1, b2) in enumerate(shapes.PAIRS):
            rests, color = where(own, panel="c", b1=b1, b2=b2), f"C{number}"
            plane.plot(rests.w21, rests.w12, color=color, linewidth=1)
            plane.plot(rests.w21, rests.simulated, ".", color=color)
            heat.plot(b2, b1, "s", color=color, markeredgecolor="white")
            if len(timed := where(own, panel="b", b1=b1, b2=b2)):
                timing.plot(timed.lag, timed.value, color=color, label=f"{b1}, {b2}")
        plane.plot(1, 1, "o", ms=12, mfc="none", color="C3")
        plane.set(xlabel=W21, ylabel=f"{W12} at rest", ylim=(-2.5, 2.5))
        timing.set(xlabel=LAG, ylabel="probability")
    panels["c"].set_title("lines: exact; dots: simulated", fontsize="small")
    legend_beside(panels["b:long"], "$b_1$, $b_2$")
    return figure


def _shape_rows(psp: PSP, work: Work) -> Iterator[Row]:
    tau = SHAPES_TAU_REF
    for lag, value in enumerate(shapes.shape_of(psp, tau)):
        yield {"panel": "a", "lag": lag, "value": value}
    for b1, b2 in (0.0, 0.0), (-1.0, 1.0), (1.0, -1.0):
        lags, p = theory.stdd(1, 1, b1, b2, tau_ref=tau, psp=psp, max_lag=3 * tau)
        for lag, value in zip(lags.tolist(), p.tolist(), strict=True):
            if lag:
                yield {"panel": "b", "b1": b1, "b2": b2, "lag": lag, "value": value}
    for b1, b2, w21, exact, simulated in shapes.simulated_attractors(psp, tau, work.pick(60, 30)):
        yield {"panel": "c", "b1": b1, "b2": b2, "w21": w21, "w12": exact, "simulated": simulated}
    for row in shapes.deviations(psp, tau, work.pick(9, 5)):
        yield {"panel": "d", "value": row.pop("deviation"), **row}


def proof(work: Work) -> Figure:
    """Figure 12: how a small excess of W₁₂ skews the spike timing, lag by lag and summed."""
    table = work.table(_proof_rows(Settings()))
    figure, panels = mosaic([["a", "a:negative"], ["b", "b:negative"]], 8, 5, sharex=True)
    for w, suffix in (1, ""), (-1, ":negative"):
        own, (above, below) = where(table, w=w), (panels[letter + suffix] for letter in "ab")
        for axes, values in (above, own.deviation), (below, own.integrated):
            axes.plot(own.lag, 1e4 * values, color="C0")
            axes.axhline(0, color="0.5", linewidth=0.8)
        above.set(title=f"{W21} = {w}", ylabel="δ(t) × 10⁴")
        below.set(xlabel="lag t (steps)", ylabel="Δ(t) × 10⁴")
    return figure


def _proof_rows(s: Settings) -> Iterator[Row]:
    for w in 1, -1:
        lags, summed = theory.integrated_deviation(w, s.b1, s.b2, tau_ref=s.tau_ref)
        rows = zip(lags[1:].tolist(), summed.diff().tolist(), summed[1:].tolist(), strict=True)
        for lag, own, total in rows:
            yield {"w": w, "lag": lag, "deviation": own, "integrated": total}


def spike_timing(work: Work) -> Figure:
    """Figure 14: the exact distribution of spike-timing differences, against a simulated one."""
    cases = [(1.5, 0.5), (1.0, 1.0), (-1.5, -0.5), (1.0, -1.0)]

    def rows() -> Iterator[Row]:
        histograms = pair.timing_rows(cases, Settings(), work.pick(20_000_000, 2_000_000))
        for (w12, w21), own in zip(cases, histograms, strict=True):
            yield from ({"w12": w12, "w21": w21, **row} for row in own if row["lag"])

    table = work.table(work.part("spike timing", rows))
    figure, panels = mosaic([[":0", ":1"], [":2", ":3"]], 9, 6, sharex=True)
    for axes, (w12, w21) in zip(panels.values(), cases, strict=True):
        own = where(table, w12=w12, w21=w21)
        axes.bar(own.lag, own.simulated, 1, color="C0", alpha=0.5, label="simulated")
        axes.plot(own.lag, own.exact, color="0.1", linewidth=1, label="exact")
        axes.set(title=weights_label(w12, w21), ylabel="probability")
    for name in ":2", ":3":
        panels[name].set_xlabel(LAG)
    legend_below(figure)
    return figure
