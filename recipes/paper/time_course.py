"""Figure 9: the angles of SymmNet's dense layers, with W fixed, at four learning rates."""

from functools import partial

from matplotlib.figure import Figure

from ..studies.time_course import Settings, angle_course, figure_of
from .work import Row, Work


def measure(work: Work) -> list[Row]:
    settings = Settings(epochs=work.pick(200, 8))
    parts = (work.part(f"lr {lr:g}", partial(angle_course, lr, settings)) for lr in settings.lrs)
    return [row for rows in parts for row in rows]


def draw(rows: list[Row]) -> Figure:
    return figure_of(rows, Settings().widths)
