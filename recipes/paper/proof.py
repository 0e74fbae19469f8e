"""Figure 12: how a small excess of W₁₂ skews the spike timing, lag by lag and summed."""

from matplotlib.figure import Figure

from torchsal import theory

from ..studies.principle import Settings
from .panels import W21, columns, mosaic, where
from .work import Row, Work


def measure(work: Work) -> list[Row]:
    rows, s = [], Settings()
    for w in 1, -1:
        lags, summed = theory.integrated_deviation(w, s.b1, s.b2, tau_ref=s.tau_ref)
        table = zip(lags[1:].tolist(), summed.diff().tolist(), summed[1:].tolist(), strict=True)
        rows += [
            {"w": w, "lag": lag, "deviation": own, "integrated": total} for lag, own, total in table
        ]
    return rows


def draw(rows: list[Row]) -> Figure:
    figure, panels = mosaic([["a", "a:negative"], ["b", "b:negative"]], 8, 5, sharex=True)
    for w, suffix in (1, ""), (-1, ":negative"):
        lags, *values = columns(where(rows, w=w), "lag", "deviation", "integrated")
        for letter, own, label in zip("ab", values, ("δ(t) × 10⁴", "Δ(t) × 10⁴"), strict=True):
            axes = panels[letter + suffix]
            axes.plot(lags, 1e4 * own, color="C0")
            axes.axhline(0, color="0.5", linewidth=0.8)
            axes.set_ylabel(label)
        panels["a" + suffix].set_title(f"{W21} = {w}")
        panels["b" + suffix].set_xlabel("lag t (steps)")
    return figure
