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
from ..sweep.folders import folder_of
from ..sweep.grid import read_grid
from ..sweep.job import Job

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
        folder = self.folder.resolve() / "runs"
        points = read_grid(grid, changes).points()
        jobs = [Job(x, folder_of(x, folder), grid, None) for x in points]
        due = [job for job in jobs if not job.finished]
        print(f"{len(jobs)} runs: {len(jobs) - len(due)} finished before, {len(due)} to go")
        ended = local.run(due, *local.plan(due))
        for number, (job, death) in enumerate(ended, start=1):
            print(f"[{number}/{len(due)}] {job.point.label}: {job.outcome(death)}", flush=True)
        if left := sum(not job.finished for job in due):
            raise ValueError(f"{left} runs did not finish. The same command tries them again.")
        return [read_result(next(job.folder.glob(f"*/{SUMMARY}")).parent) for job in jobs]
