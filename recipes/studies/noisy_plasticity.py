"""Train a deep network with KP and with SAL while their plasticity varies between synapses.

Each feedback synapse's updates are scaled by a fixed factor, of mean 1 and the given spread.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from torchsal import progress

from ..drawing import Spread, band, grid, legend_below, level
from ..models.deep import Trial
from ..rule_styles import style_of
from ..runs.folder import Run
from .options import COUNT, LARGEST, SEEDS, option
from .results import summarised, where
from .trainings import SCORES, ImageSettings, trained

REFERENCES = "bp", "fa"
LEARNERS = "kp", "sal"


@dataclass
class Settings(ImageSettings):
    variations: Sequence[float] = option(
        (0.0, 0.25, 0.5, 1.0, 2.0), "the factor's spreads", (0, LARGEST)
    )
    epochs: int = option(8, "epochs of each training", COUNT)
    seeds: int = option(2, "trainings for each point", SEEDS)
    kp_decay: float = option(1e-4, "the share by which KP shrinks W and B in a step", (0, 1))

    def __post_init__(self) -> None:
        super().__post_init__()
        self.variations = sorted(set(self.variations))


def main(run: Run, settings: Settings) -> dict[str, float]:
    data, finals = settings.images(), []
    points: list[tuple[str, dict[str, float]]] = [(rule, {}) for rule in REFERENCES]
    points += [(rule, {"variation": x}) for rule in LEARNERS for x in settings.variations]
    jobs = [(*point, seed) for seed in range(settings.seeds) for point in points]
    for rule, varied, seed in progress.over(jobs, f"{len(jobs)} trainings"):
        decay = {"decay": settings.kp_decay} if rule == "kp" else {}
        epochs = Trial(data, seed, rule, None, **varied, **decay).train(settings.epochs)
        finals.append(trained(run, epochs, rule=rule, **varied, seed=seed)[-1])
    table = pd.DataFrame(finals)

    figure, panels = grid(len(SCORES), size=(4.5, 3.6))
    figure.suptitle("Uneven plasticity in six hidden layers")
    for axes, (key, (scale, label)) in zip(panels, SCORES.items(), strict=True):
        for rule in *REFERENCES, *LEARNERS:
            values, style = (
                scale * where(table, rule=rule).set_index("variation")[key],
                style_of(rule),
            )
            if rule in REFERENCES:
                level(axes, values, Spread.RANGE, linestyle="--", **style)
            else:
                band(axes, values, Spread.RANGE, **style)
        axes.use_sticky_edges = False
        axes.set(xlabel="spread of the plasticity factor", ylabel=label)
    legend_below(figure, f"{Spread.RANGE.value} over seeds")
    run.save_figure("noisy-plasticity", figure)

    references = summarised(table[table.variation.isna()].groupby("rule")[[*SCORES]].mean())
    return references | summarised(table.groupby(["rule", "variation"])[[*SCORES]].mean())
