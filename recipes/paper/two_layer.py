"""Figure 7: SAL, RDD and STDWI align one layer's B to a fixed W."""

from collections.abc import Iterator
from functools import partial

from matplotlib.figure import Figure

from ..studies.two_layer import COLORS, PHASE_SECONDS, RULES, Settings, aligned_layer
from .panels import band, columns, diagonal, legend, mosaic, where
from .work import Row, Work


def measure(work: Work) -> list[Row]:
    settings = work.pick(Settings(), Settings(seconds=500, seeds=2))
    return [
        row
        for seed in range(settings.seeds)
        for rule in RULES
        for row in work.part(f"{rule} seed {seed}", partial(_rows, rule, seed, settings))
    ]


def _rows(rule: str, seed: int, settings: Settings) -> Iterator[Row]:
    layer, course = aligned_layer(rule, seed, settings)
    about = {"rule": rule, "seed": seed}
    for phase, each in enumerate(course):
        yield {"panel": "d", **about, "seconds": phase * PHASE_SECONDS, "angle": each.angle}
    if not seed:
        for w, b in zip(
            layer.weight.flatten().tolist(), layer.feedback.flatten().tolist(), strict=True
        ):
            yield {"panel": "abc"[list(RULES).index(rule)], **about, "w": w, "b": b}


def draw(rows: list[Row]) -> Figure:
    figure, panels = mosaic([["a", "b"], ["c", "d"]], 7.5, 7)
    for name, rule in zip("abc", RULES, strict=True):
        color = COLORS[label := rule.upper()]
        panels[name].plot(*columns(where(rows, panel=name), "w", "b"), ".", ms=2, color=color)
        panels[name].set(title=label, xlabel="W", ylabel="B")
        diagonal(panels[name])
        band(
            panels["d"],
            where(rows, panel="d", rule=rule),
            "seconds",
            "angle",
            False,
            color=color,
            label=label,
        )
    panels["d"].set(xlabel="simulated time (s)", ylabel="angle (°)", ylim=(0, None))
    legend(panels["d"])
    return figure
