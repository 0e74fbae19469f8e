"""The figures about sampling networks: 3, 4, 5 and 15."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from torchsal import SamplingNetwork

from ..drawing import Spread, band, legend_below, legend_beside, level, mosaic
from ..report.collection import Result
from ..rule_styles import style_of
from ..studies.results import Row, where
from .work import Work, courses

NEURONS, SHOWN_STEPS = 4, 800
SCORES = {"asymmetry": "Var($W_{ij} - W_{ji}$)", "dkl": "$D_{KL}$"}
#: For each kind of noise: the cycles of a shortened epoch, and a weak and a strong level.
NOISES = {"synaptic": (1000, 0.4, 0.8), "plasticity": (3000, 0.02, 0.05)}
SPREAD = Spread.QUARTILES
# A logarithmic axis has no place for an asymmetry of 0, which rounding leaves below this.
_ZERO = 1e-12


def four_neurons(work: Work) -> Figure:
    """Figure 3: four spiking neurons sample from a Boltzmann distribution."""
    table = work.table(work.part("sampling", partial(_sample_rows, work.pick(10**8, 10**7))))
    figure, panels = mosaic([["b"], ["b:z"], ["c"]], 8, 6.5, height_ratios=(2, 1, 3))
    trace, states = where(table, panel="b"), where(table, panel="c")
    spikes = trace[trace.spike > 0]
    panels["b"].step(trace.step, trace.u, color="C0", where="post")
    panels["b"].plot(spikes.step, spikes.u, "o", color="0.1", label="spike")
    panels["b"].set(ylabel="potential of neuron 1", xlim=(0, SHOWN_STEPS))
    panels["b:z"].fill_between(
        trace.step, trace.z.astype(int), step="post", color="C2", linewidth=0
    )
    panels["b:z"].set(xlabel="step", ylabel="z", yticks=[0, 1], xlim=(0, SHOWN_STEPS))
    panels["c"].bar(states.state - 0.2, states.target, 0.4, label="Boltzmann")
    panels["c"].bar(states.state + 0.2, states.sampled, 0.4, label="sampled")
    bits = [np.binary_repr(int(state), NEURONS)[::-1] for state in states.state]
    panels["c"].set_xticks(states.state, bits, rotation=90)
    panels["c"].set(xlabel="state z", ylabel="probability")
    for name in "bc":
        legend_beside(panels[name])
    return figure


def _sample_rows(steps: int) -> Iterator[Row]:
    torch.manual_seed(0)
    network = SamplingNetwork(NEURONS, spread=0.6)
    z, spikes = network.sample(SHOWN_STEPS, seed=0), network.spikes(SHOWN_STEPS, seed=0)
    # A spike's PSP begins on the next step.
    u = network.bias[0] + (z - spikes).to(network.weight) @ network.weight[0]
    trace = zip(u.tolist(), z[:, 0].tolist(), spikes[:, 0].tolist(), strict=True)
    for step, (potential, state, spike) in enumerate(trace):
        yield {"panel": "b", "step": step, "u": potential, "z": state, "spike": spike}
    both = network.boltzmann().tolist(), network.distribution(steps, seed=0).tolist()
    for state, (exact, sampled) in enumerate(zip(*both, strict=True)):
        yield {"panel": "c", "state": state, "target": exact, "sampled": sampled}


def _noise_scan(kind: str, work: Work) -> Figure:
    """Figures 4 and 5: the scores over time under strong noise, and at the end under each level."""
    (cycles, _, shown), noise = NOISES[kind], f"{kind}_noise"
    quick = _shortened(cycles, targets=2) | {f"model.{noise}": [0, shown]}
    table = work.table(_score_rows(work.sweep(f"ssn_{kind}", work.pick({}, quick)), noise))
    training, finals = (
        where(table, stage="training").set_index("cycles"),
        where(table, stage="final"),
    )
    figure, panels = mosaic([["a1", "a2"], ["b1", "b2"]], 10, 6.5)
    for letter, (score, label) in zip("ab", SCORES.items(), strict=True):
        left, right = panels[f"{letter}1"], panels[f"{letter}2"]
        baseline = where(training, rule="none", **{noise: 0})[score]
        if (baseline > _ZERO).any():
            style = style_of("none") | {"label": "no rule, no such noise", "linestyle": ":"}
            band(left, baseline, SPREAD, **style)
        for rule, shift in ("none", 0), ("kp", 1), ("sal", -1):
            style = style_of(rule)
            band(left, where(training, rule=rule, **{noise: shown})[score], SPREAD, **style)
            centre, low, high = SPREAD.of(where(finals, rule=rule).groupby(noise)[score])
            centre = centre.where(centre > _ZERO)
            staggered = centre.index + shift * 0.025 * table[noise].max()
            errors = centre - low, high - centre
            right.errorbar(staggered, centre, errors, fmt=style["marker"], color=style["color"])
        left.set(xlabel="wake-sleep cycles", ylabel=label, yscale="log")
        left.locator_params(axis="x", nbins=5)  # More labels of five digits would touch.
        right.set(xlabel=f"{kind} noise", yscale="log")
    panels["a1"].set_title(f"{kind} noise of {shown:g}")
    panels["a2"].set_title("at the end")
    legend_below(figure, SPREAD.value)
    return figure


synaptic_noise = partial(_noise_scan, "synaptic")
plasticity_noise = partial(_noise_scan, "plasticity")


def kp_decay(work: Work) -> Figure:
    """Figure 15: KP's decay trades the symmetry of a sampling network against its fit."""
    table = work.table(row for kind in NOISES for row in _decay_rows(kind, work))
    layout = [[f"{score}:{kind}" for kind in NOISES] for score in SCORES]
    figure, panels = mosaic(layout, 11, 6.5, sharex=True)
    for kind in NOISES:
        symmetry, fit = (panels[f"{score}:{kind}"] for score in SCORES)
        levels = where(table, noise=kind).set_index("kp_decay").groupby("level")
        for dashes, (sigma, own) in zip(("--", "-"), levels, strict=True):
            kp, sal = (
                style_of(rule) | {"label": f"{rule.upper()}, σ = {sigma:g}", "linestyle": dashes}
                for rule in ("kp", "sal")
            )
            for axes, (score, label) in zip((symmetry, fit), SCORES.items(), strict=True):
                axes.set(xscale="log", yscale="log", ylabel=label)
                band(axes, where(own, rule="kp")[score], SPREAD, **kp)
            level(fit, where(own, rule="sal").dkl, SPREAD, **sal)
            medians = where(own, rule="kp").dkl.groupby("kp_decay").median()
            fit.plot(medians.idxmin(), medians.min(), "o", ms=14, mfc="none", color="0.2")
        symmetry.set_title(f"{kind} noise")
        fit.set_xlabel("decay λ")
        fit.set_title(f"{SPREAD.value}; circled: KP's best", fontsize="small")
        legend_beside(fit)
    return figure


def _decay_rows(kind: str, work: Work) -> Iterator[Row]:
    (cycles, *levels), noise = NOISES[kind], f"{kind}_noise"
    both = {f"model.{noise}": levels, **work.pick({}, _shortened(cycles, targets=1))}
    decays = work.pick({}, {"model.kp_decay": [1e-6, 1e-5, 4e-5, 1e-4, 1e-3]})
    results = work.sweep("kp_decay", {"config": f"ssn/{kind}_kp", **both, **decays})
    results += work.sweep("kp_decay", {"config": f"ssn/{kind}_sal", **both, "model.kp_decay": 0})
    for row in _score_rows(results, "kp_decay", noise):
        if row["stage"] == "final":
            yield {"noise": kind, "level": row.pop(noise), **row}


def _shortened(cycles_per_epoch: int, targets: int) -> dict[str, Any]:
    return {
        "seed_everything": 0,
        "model.target_seed": list(range(targets)),
        "model.cycles_per_epoch": cycles_per_epoch,
        "model.val_steps": 2_000_000,
        "model.test_steps": 10_000_000,
        "trainer.max_epochs": 10,
    }


def _score_rows(results: Iterable[Result], *settings: str) -> Iterator[Row]:
    """A row for each epoch of each run, and one with its final scores."""
    for result in results:
        about = {name: result.settings[f"model.{name}"] for name in ("rule", *settings)}
        about |= {key.removeprefix("model."): seed for key, seed in result.seeds.items()}
        for row in courses(result, SCORES):
            cycles = row.pop("epoch") * result.settings["model.cycles_per_epoch"]
            yield {"stage": "training", **about, "cycles": cycles, **row}
        yield {"stage": "final", **about, **{key: (result.summary or {})[key] for key in SCORES}}
