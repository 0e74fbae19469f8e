"""Figure 5: sampling networks under plasticity noise."""

from functools import partial

from .noise_scan import draw_scan, rows_of, shortened
from .work import Row, Work

NOISE, SHOWN = "plasticity_noise", 0.05
draw = partial(draw_scan, noise=NOISE, shown=SHOWN)


def measure(work: Work) -> list[Row]:
    quick = shortened(3000, targets=2) | {f"model.{NOISE}": [0, SHOWN]}
    return list(rows_of(work.sweep("ssn_plasticity", work.pick({}, quick)), NOISE))
