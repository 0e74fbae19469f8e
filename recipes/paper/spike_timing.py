"""Figure 14: the exact distribution of spike-timing differences, against a simulated one."""

from collections.abc import Iterator

from matplotlib.figure import Figure

from ..studies.principle import Settings, timing_histograms
from .panels import W12, W21, columns, legend, mosaic, where
from .work import Row, Work

CASES = [(1.5, 0.5), (1.0, 1.0), (-1.5, -0.5), (1.0, -1.0)]


def measure(work: Work) -> list[Row]:
    return work.part("spike timing", lambda: _rows(work.pick(20_000_000, 2_000_000)))


def _rows(steps: int) -> Iterator[Row]:
    for (w12, w21), table in zip(CASES, timing_histograms(CASES, Settings(), steps), strict=True):
        for lag, exact, simulated in zip(*(each.tolist() for each in table), strict=True):
            if lag:
                yield {"w12": w12, "w21": w21, "lag": lag, "exact": exact, "simulated": simulated}


def draw(rows: list[Row]) -> Figure:
    figure, panels = mosaic([[":0", ":1"], [":2", ":3"]], 9, 6, sharex=True)
    for axes, (w12, w21) in zip(panels.values(), CASES, strict=True):
        lags, exact, simulated = columns(where(rows, w12=w12, w21=w21), "lag", "exact", "simulated")
        axes.bar(lags, simulated, 1, color="C0", alpha=0.5, label="simulated")
        axes.plot(lags, exact, color="0.1", linewidth=1, label="exact")
        axes.set(title=f"{W12} = {w12:g}, {W21} = {w21:g}", ylabel="probability")
    for name in ":2", ":3":
        panels[name].set_xlabel("lag $t_1 - t_2$ (steps)")
    legend(panels[":0"])
    return figure
