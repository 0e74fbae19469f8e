"""Draw the data panels of a figure of the SAL paper, as PNG and PDF with a CSV.

Running it again skips what is finished, and resumes the rest. With no number, list the figures.
"""

import argparse
import pkgutil
from collections.abc import Sequence
from pathlib import Path

from .. import paper
from ..paper import FIGURES
from ..runs.files import write_figure


def main(parser: argparse.ArgumentParser, arguments: Sequence[str]) -> int:
    parser.description = __doc__
    parser.add_argument("number", nargs="?", type=int, choices=FIGURES, metavar="N", help="1 to 15")
    parser.add_argument("--quick", action="store_true", help="shorten it to a few minutes")
    parser.add_argument("--out", default="runs", help="where the figure's folder goes (runs)")
    parser.add_argument("--root", help="for figure 8: the folder of the data sets")
    options = parser.parse_args(arguments)
    if options.number is None:
        print(f"{'N':>2}  {'figure':<40}on two cores, without --quick")
        for number, each in FIGURES.items():
            print(f"{number:>2}  {each.title:<40}{each.cost}")
        return 0
    entry, name = FIGURES[options.number], f"figure-{options.number}"
    if entry.function is None:
        print(f"Figure {options.number}, {entry.title}, is a drawing. It has no data to compute.")
        return 0

    from ..paper.work import Work

    folder = Path(options.out).expanduser() / (name + "-quick" * options.quick)
    draw = pkgutil.resolve_name(f"{paper.__name__}.{entry.function}")
    figure = draw(Work(folder, name, options.quick, options.root))
    note = " (shortened by --quick)" * options.quick
    figure.suptitle(
        f"After figure {options.number} of Gierlich et al.: {entry.title}{note}", wrap=True
    )
    print(f"The figure is {write_figure(folder, name, figure)}, beside its .pdf and .csv")
    return 0
