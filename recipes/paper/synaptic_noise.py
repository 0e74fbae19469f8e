"""Figure 4: sampling networks under synaptic noise."""

from functools import partial

from .noise_scan import draw_scan, rows_of, shortened
from .work import Row, Work

NOISE, SHOWN = "synaptic_noise", 0.8
draw = partial(draw_scan, noise=NOISE, shown=SHOWN)


def measure(work: Work) -> list[Row]:
    quick = shortened(1000, targets=2) | {f"model.{NOISE}": [0, SHOWN]}
    return list(rows_of(work.sweep("ssn_synaptic", work.pick({}, quick)), NOISE))
