"""From a study's rows to its table, and from their means to its summary."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from ..runs.folder import Run

Row = dict[str, Any]


def logged(run: Run, rows: Iterable[Row]) -> pd.DataFrame:
    """Add rows to the run's metrics, and return them as a table."""
    run.log(*(rows := list(rows)))
    return pd.DataFrame(rows)


def where(table: pd.DataFrame, **wanted: Any) -> pd.DataFrame:
    """The rows that have these values."""
    for column, value in wanted.items():
        table = table[table[column] == value]
    return table


def summarised(results: pd.DataFrame) -> dict[str, float]:
    """Print a table, and return its cells by row and column, as in ``sal/0.5/angle``."""
    print(results.to_string(float_format="{:.4g}".format, na_rep=""), end="\n\n")
    summary: dict[str, float] = {}
    for place, row in results.to_dict("index").items():
        parts = place if isinstance(place, tuple) else (place,)
        prefix = "/".join(f"{x:g}" if isinstance(x, float) else str(x) for x in parts)
        summary |= {f"{prefix}/{column}": float(value) for column, value in row.items()}
    return summary
