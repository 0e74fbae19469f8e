"""The part of the study ``substrate`` in which alignment buys accuracy: a transformer on a chip."""

from collections.abc import Callable, Sequence
from statistics import fmean

from matplotlib.figure import Figure

import torchsal
from torchsal import Substrate, progress

from ..data.text import Text
from ..models.chip_language import LanguageTrial, PerfectAlignment
from ..models.deep import COLORS
from ..runs.folder import Run

#: For each rule: its label, its colour, and how to make it.
_RULES: dict[str, tuple[str, str, Callable[[], torchsal.Rule]]] = {
    "bp": ("a copy", COLORS["bp"], torchsal.BP),
    "sal_follow": ("SAL, following", COLORS["sal_follow"], lambda: torchsal.SAL(follow=True)),
    "perfect": ("perfect alignment", "C4", PerfectAlignment),
}

#: For each spread and rule, a value for every seed.
Results = dict[float, dict[str, list[float]]]


def train_transformers(
    run: Run, text: Text, spreads: Sequence[float], epochs: int, seeds: int
) -> dict[str, float]:
    """Train under each rule on each chip, save the figure, and return the summary."""
    losses: Results = {x: {rule: [] for rule in _RULES} for x in spreads}
    angles: Results = {x: {rule: [] for rule in _RULES} for x in spreads}
    jobs = [(x, rule, seed) for x in spreads for seed in range(seeds) for rule in _RULES]
    for x, rule, seed in progress.over(jobs, f"{len(jobs)} transformers"):
        substrate = Substrate(gain=x, synapse=x, sensor=x, offset=x, seed=seed)
        rows = list(LanguageTrial(text, seed, substrate, epochs).train(_RULES[rule][2]()))
        for epoch, row in enumerate(rows):
            place = {"mismatch": x, "seed": seed, "epoch": epoch}
            run.log({"network": "transformer", "rule": rule, **place, **row})
        losses[x][rule].append(rows[-1]["val/loss"])
        angles[x][rule].append(fmean(row["angle"] for row in rows))
    run.save_figure("transformer-on-a-chip", _figure(losses))

    summary: dict[str, float] = {}
    for x in spreads:
        print(f"the transformer at a spread of {x:g}: loss, and mean angle")
        for rule, (label, _, _) in _RULES.items():
            loss, angle = fmean(losses[x][rule]), fmean(angles[x][rule])
            print(f"  {label:<20} {loss:>7.3f} {angle:>6.1f}°")
            key = f"{rule}/transformer/{x:g}"
            summary |= {f"{key}/val/loss": loss, f"{key}/angle": angle}
        if (closed := _closed_share(losses[x])) is not None:
            print(f"  following closes {closed:.0%} of the gap from a copy to perfect alignment")
            summary[f"sal_follow/transformer/{x:g}/closed"] = closed
    return summary


def _closed_share(losses: dict[str, list[float]]) -> float | None:
    """Return how much of a copy's excess loss following removes, or None if a copy has none."""
    copy, following, perfect = (fmean(losses[rule]) for rule in _RULES)
    return (copy - following) / (copy - perfect) if copy > perfect else None


def _figure(losses: Results) -> Figure:
    figure = Figure(figsize=(max(3.6 * len(losses), 7), 3.6), layout="constrained")
    figure.suptitle("A transformer on a mismatched chip (the mean, and a dot for each seed)")
    panels = figure.subplots(1, len(losses), sharey=True, squeeze=False)[0]
    for axes, (spread, own) in zip(panels, losses.items(), strict=True):
        *real, (bound, bound_color, _) = _RULES.values()
        for at, (values, (_, color, _)) in enumerate(
            zip(own.values(), _RULES.values(), strict=True)
        ):
            axes.plot([at] * len(values), values, "o", color=color, alpha=0.5, markersize=5)
            axes.hlines(fmean(values), at - 0.25, at + 0.25, color=color, linewidth=2)
        axes.axhline(fmean(own["perfect"]), color=bound_color, linestyle="--", linewidth=1)
        labels = [*(label.replace(" f", "\nf") for label, _, _ in real), f"{bound}\n(no chip can)"]
        axes.set_xticks(range(len(_RULES)), labels)
        axes.set(title=f"spread of {spread:g}", xlim=(-0.5, len(_RULES) - 0.4))
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(axis="y", alpha=0.25)
    panels[0].set_ylabel("validation loss (nats a character)")
    return figure
