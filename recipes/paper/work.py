"""The folder in which a figure's parts are computed once, and kept."""

import csv
import io
import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from ..report.collection import Result, read_result
from ..runs.files import write_text
from ..runs.folder import SUMMARY, folder_name
from ..studies.results import Row
from ..sweep import local
from ..sweep.grid import read_grid
from ..sweep.job import jobs_of, report_progress, unfinished

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Work:
    folder: Path
    #: What the figure's files are called.
    name: str = "figure"
    quick: bool = False
    #: The folder of the image data sets.
    root: str | None = None

    def pick(self, full: _Value, quick: _Value) -> _Value:
        return quick if self.quick else full

    def part(self, name: str, compute: Callable[[], Iterable[Row]]) -> list[Row]:
        file = self.folder / "parts" / f"{folder_name(name)}.json"
        try:
            return json.loads(file.read_text("utf-8"))
        except (FileNotFoundError, ValueError):
            rows = list(compute())
        file.parent.mkdir(parents=True, exist_ok=True)
        write_text(file, json.dumps(rows))
        return rows

    def table(self, rows: Iterable[Row]) -> pd.DataFrame:
        """Write the figure's numbers as CSV, and return them as a table."""
        table = pd.DataFrame(rows := list(rows))
        # Pandas would write a number that is not finite as it writes one that a row lacks.
        writer = csv.DictWriter(text := io.StringIO(), list(table))
        writer.writeheader()
        writer.writerows(rows)
        self.folder.mkdir(parents=True, exist_ok=True)
        write_text(self.folder / f"{self.name}.csv", text.getvalue())
        return table

    def sweep(self, grid: str, changes: Mapping[str, Any]) -> list[Result]:
        """Run what is left of a shipped sweep, and read the runs of exactly its points."""
        due = unfinished(jobs := jobs_of(read_grid(grid, changes), self.folder / "runs"))
        if left := report_progress(due, local.run(due)):
            raise ValueError(f"{left} runs did not finish. The same command tries them again.")
        return [read_result(next(job.folder.glob(f"*/{SUMMARY}")).parent) for job in jobs]


def courses(result: Result, keys: Iterable[str]) -> list[Row]:
    """A row for each epoch in which a run has logged any of these metrics."""
    return result.history.filter(items=keys).dropna(how="all").reset_index().to_dict("records")
