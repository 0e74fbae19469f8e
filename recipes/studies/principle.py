"""Show why SAL works in two neurons: unequal weights skew the spike timing, and SAL undoes that."""

from dataclasses import dataclass

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchsal import theory
from torchsal.checks import finite, whole_number
from torchsal.engine import Network, simulate

from ..runs.folder import Run
from .options import option
from .small_networks import weight_course

UPDATE_STEPS, LR = 50_000, 0.4
HISTOGRAM_STEPS = 4_000_000
#: The learning rates of W₁₂ and W₂₁, as shares of LR.
PLASTIC = {"both": (1, 1), "w12": (1, 0), "w21": (0, 1)}
W12, W21 = "$W_{12}$", "$W_{21}$"


@dataclass
class Settings:
    w12: float = option(1.5, "the first weight to neuron 1 from neuron 2")
    w21: float = option(0.5, "the first weight the other way")
    b1: float = option(-0.5, "the bias of neuron 1")
    b2: float = option(-0.2, "the bias of neuron 2")
    tau_ref: int = option(25, "the refractory time")
    updates: int = option(300, f"SAL updates, of {UPDATE_STEPS:,} steps each")
    seed: int = option(0, "the seed of the spikes")

    def __post_init__(self) -> None:
        for name in ("w12", "w21", "b1", "b2"):
            finite(f"--{name}", getattr(self, name))
        whole_number("--tau-ref", self.tau_ref, minimum=2)
        whole_number("--updates", self.updates, minimum=1)
        whole_number("--seed", self.seed, minimum=0)

    @property
    def middle(self) -> float:
        return (self.w12 + self.w21) / 2


def main(run: Run, settings: Settings) -> dict[str, float]:
    figure = Figure(figsize=(9.5, 7), layout="constrained")
    (timing, learning), (plane, proof) = figure.subplots(2, 2)
    summary = _timing(timing, run, settings)
    courses = learning_courses(settings)
    for name, course in courses.items():
        rows = enumerate(course.tolist())
        run.log(*({"plastic": name, "update": k, "w12": a, "w21": b} for k, (a, b) in rows))
        final = course[len(course) * 2 // 3 :].mean(0).tolist()
        summary.update({f"{name}/w12": final[0], f"{name}/w21": final[1]})
    _learning(learning, courses)
    _plane(plane, courses, settings)
    summary.update(_proof(proof, run, settings))
    run.save_figure("principle", figure)
    print(*(f"{key:<26}{value:.4g}" for key, value in summary.items()), sep="\n")
    return summary


def pair_of(w12: float, w21: float) -> Tensor:
    return torch.tensor([[0.0, w12], [w21, 0.0]])


def _timing(axes: Axes, run: Run, s: Settings) -> dict[str, float]:
    cases = {"asymmetric": (s.w12, s.w21), "symmetric": (s.middle, s.middle)}
    summary, tables = {}, timing_histograms(list(cases.values()), s, HISTOGRAM_STEPS)
    for number, (name, (w12, w21)) in enumerate(cases.items()):
        lags, exact, counted = tables[number]
        shown, color = lags != 0, f"C{3 * (1 - number)}"
        axes.plot(lags[shown], exact[shown], color=color, label=f"{W12} = {w12:g}, {W21} = {w21:g}")
        axes.plot(lags[shown], counted[shown], ".", color=color, markersize=2.5)
        rows = zip(lags.tolist(), exact.tolist(), counted.tolist(), strict=True)
        run.log(*({"stdd": name, "lag": lag, "exact": p, "simulated": q} for lag, p, q in rows))
        summary[f"stdd/{name}/l1"] = float((exact - counted).abs().sum())
    axes.set(title="Spike timing: exact (lines), simulated (dots)", ylabel="probability")
    axes.set(xlabel="lag $t_1 - t_2$ (steps)")
    axes.legend(frameon=False, loc="upper left", fontsize="small")
    return summary


def timing_histograms(
    cases: list[tuple[float, float]], s: Settings, steps: int
) -> list[tuple[Tensor, Tensor, Tensor]]:
    """For each (W₁₂, W₂₁): the lags, and their exact and their simulated probabilities."""
    weights, longest = torch.stack([pair_of(*case) for case in cases]), 3 * s.tau_ref
    network = Network([torch.tensor([[s.b1, s.b2]] * len(cases))], {(0, 0): weights}, s.tau_ref)
    spikes = simulate(network, steps, record=True, seed=s.seed).spikes
    assert spikes is not None
    return [
        (
            *theory.stdd(*case, s.b1, s.b2, tau_ref=s.tau_ref, max_lag=longest),
            _histogram(own, longest),
        )
        for case, own in zip(cases, spikes[:, :, 0].unbind(1), strict=True)
    ]


def _histogram(spikes: Tensor, max_lag: int) -> Tensor:
    """Count t₁ − t₂ between consecutive steps on which anything fires."""
    times = spikes.any(1).nonzero()[:, 0]
    before, after, waits = spikes[times[:-1]], spikes[times[1:]], times.diff()
    lags = torch.cat([waits[before[:, 1] & after[:, 0]], -waits[before[:, 0] & after[:, 1]]])
    counts = (lags[lags.abs() <= max_lag] + max_lag).bincount(minlength=2 * max_lag + 1)
    return counts / counts.sum()


def learning_courses(s: Settings) -> dict[str, Tensor]:
    """For each choice of plastic weights, (W₁₂, W₂₁) after every update."""
    course = weight_course(
        pair_of(s.w12, s.w21).expand(len(PLASTIC), 2, 2),
        torch.tensor([s.b1, s.b2]),
        LR * torch.stack([pair_of(*shares) for shares in PLASTIC.values()]),
        tau_ref=s.tau_ref,
        updates=s.updates,
        steps=UPDATE_STEPS,
        seed=s.seed,
    )
    return dict(zip(PLASTIC, course[:, :, [0, 1], [1, 0]].unbind(1), strict=True))


def _learning(axes: Axes, courses: dict[str, Tensor]) -> None:
    labels = "both plastic", f"only {W12}", f"only {W21}"
    for (name, course), label, color in zip(courses.items(), labels, "012", strict=True):
        steps = torch.arange(len(course)) * UPDATE_STEPS / 1e6
        plastic = course[:, torch.tensor(PLASTIC[name]).bool()]
        axes.plot(steps, plastic, color=f"C{color}", linewidth=1)[0].set_label(label)
    for start in course[0]:
        axes.axhline(float(start), color="0.5", linestyle=":", linewidth=1)
    axes.set(title="Learning, simulated", xlabel="steps (millions)", ylabel="weight")
    axes.legend(frameon=False, loc=(0.62, 0.62), fontsize="small")


def _plane(axes: Axes, courses: dict[str, Tensor], s: Settings) -> None:
    reach = max(2.0, abs(s.w12), abs(s.w21))
    grid = torch.linspace(-reach, reach, 13)
    drift = theory.phase_plane(grid, grid, s.b1, s.b2, tau_ref=s.tau_ref).T
    axes.quiver(grid, grid, drift, -drift, color="0.55", angles="xy", pivot="middle")
    rest = [theory.attractor(w21, s.b1, s.b2, tau_ref=s.tau_ref) for w21 in grid.tolist()]
    axes.plot(rest, grid, color="0.1", linewidth=1)
    for course, color in zip(courses.values(), "012", strict=True):
        axes.plot(*course.T, color=f"C{color}", linewidth=2)
    axes.set(title="Exact drift and attractor, with those runs", xlabel=W12, ylabel=W21)


def _proof(axes: Axes, run: Run, s: Settings) -> dict[str, float]:
    summary = {}
    for name, w, color in ("excitatory", 1.0, "C4"), ("inhibitory", -1.0, "C5"):
        lags, delta = theory.integrated_deviation(w, s.b1, s.b2, tau_ref=s.tau_ref)
        axes.plot(lags, 1e4 * delta, color=color, label=f"{W21} = {w:g}")
        rows = zip(lags.tolist(), delta.tolist(), strict=True)
        run.log(*({"weights": name, "lag": lag, "delta": value} for lag, value in rows))
        summary[f"delta/{name}/min"] = float(delta[1:].min())
        summary[f"delta/{name}/max"] = float(delta.max())
    axes.axhline(0, color="0.5", linewidth=0.8)
    axes.set(title=f"Integrated deviation for {W12} = {W21} + 0.005", xlabel="lag t (steps)")
    axes.set(ylabel="Δ(t) × 10⁴")
    axes.legend(frameon=False, fontsize="small")
    return summary
