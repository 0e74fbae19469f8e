"""The folder in which a figure's parts are computed once, and kept."""

import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from ..report.collection import Result, read_result
from ..runs.files import write_text
from ..runs.folder import SUMMARY, folder_name
from ..sweep import local
from ..sweep.grid import read_grid
from ..sweep.job import jobs_of, report_progress, unfinished

Row = dict[str, Any]
_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Work:
    folder: Path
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

    def sweep(self, grid: str, changes: Mapping[str, Any]) -> list[Result]:
        """Run what is left of a shipped sweep, and read the runs of exactly its points."""
        due = unfinished(jobs := jobs_of(read_grid(grid, changes), self.folder / "runs"))
        if left := report_progress(due, local.run(due)):
            raise ValueError(f"{left} runs did not finish. The same command tries them again.")
        return [read_result(next(job.folder.glob(f"*/{SUMMARY}")).parent) for job in jobs]
