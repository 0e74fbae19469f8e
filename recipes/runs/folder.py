"""Run folders: one for each fit, demo or study, with its config, metrics, figures and summary."""

import csv
import io
import itertools
import json
import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import yaml

from ..migrations import CONFIG_FORMAT
from . import tracking
from .files import explaining_full_disk, remove_abandoned_drafts, replacing, write_text
from .metrics_file import read_cells
from .plain_text import as_cell, from_cell

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1
CHECKPOINT, CONFIG, SUMMARY = "last.ckpt", "config.yaml", "summary.json"

Row = dict[str, float | str]


class Run:
    """The folder of one run. ``Run(path)`` opens an existing one, :meth:`start` makes a new one.

    It holds ``run.json`` (format, name, versions), ``config.yaml``, ``metrics.csv``, figures and,
    only once the run has finished, ``summary.json``.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.wandb: Any = None
        try:
            self.about = json.loads((self.path / "run.json").read_bytes())
            newer = self.about["format"] > FORMAT
        except (FileNotFoundError, ValueError, KeyError, TypeError, RecursionError) as error:
            raise ValueError(f"{path} is not a run folder: it has no valid run.json.") from error
        if newer:
            raise ValueError(
                f"The run folder {path} has format {self.about['format']}, but this torchsal reads "
                f"up to format {FORMAT}. Upgrade torchsal."
            )

    @classmethod
    @contextmanager
    def start(
        cls, out: str | Path, name: str, config: Mapping[str, Any], wandb: str | None = None
    ) -> Iterator[Self]:
        """Make the next free folder ``out/name-N``. A run that fails with no result leaves none."""
        tracking.check(wandb)
        config_text = yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True)
        path = _new_folder(Path(out).expanduser(), name)
        from torchsal import __version__  # Late, since it loads torch.

        versions = {"torchsal": __version__} | {x: version(x) for x in ("torch", "lightning")}
        about = {
            "format": FORMAT,
            "config_format": CONFIG_FORMAT,
            "name": name,
            "versions": versions,
        }
        try:
            for marker in path.parent.glob("*/run.json"):
                remove_abandoned_drafts(marker.parent)
            write_text(path / "run.json", _json(about))
            write_text(path / CONFIG, config_text)
            run = cls(path)
            with tracking.tracked(wandb, path, name, config) as run.wandb:
                yield run
        except BaseException:
            if {file.name for file in path.iterdir()} <= {"run.json", CONFIG}:
                for file in list(path.iterdir()):
                    file.unlink()
                path.rmdir()
            raise

    def note(self, **facts: Any) -> None:
        """Add entries to ``run.json``. Those that are None or empty are left out."""
        if facts := {key: value for key, value in facts.items() if value}:
            self.about |= facts
            write_text(self.path / "run.json", _json(self.about))

    def log(self, *rows: Mapping[str, float | str]) -> None:
        """Add rows to ``metrics.csv``. They may bring new columns."""
        file = self.path / "metrics.csv"
        columns: list[str] = []
        if file.exists():
            with file.open(encoding="utf-8", newline="") as stream:
                columns = [from_cell(name) for name in next(csv.reader(stream), [])]
        needed = list(dict.fromkeys(itertools.chain(columns, *rows)))
        if needed != columns:
            text = io.StringIO()
            writer = csv.writer(text)
            writer.writerow(map(as_cell, needed))
            writer.writerows(_as_cells(row, needed) for row in [*self.metrics(), *rows])
            write_text(file, text.getvalue())
        elif rows:
            with explaining_full_disk(file), file.open("a", encoding="utf-8", newline="") as stream:
                csv.writer(stream).writerows(_as_cells(row, columns) for row in rows)
        if self.wandb:
            for row in rows:
                self.wandb.log(dict(row))

    def save_figure(self, name: str, figure: "Figure") -> Path:
        """Write ``name.png`` and return its path."""
        file = self.path / f"{name}.png"
        with replacing(file) as stream:
            figure.savefig(stream, format="png", dpi=110)
        if self.wandb:
            tracking.log_image(self.wandb, file)
        return file

    def finish(self, summary: Mapping[str, float]) -> None:
        """Write ``summary.json``. JSON has no NaN, so a value that is not finite becomes null."""
        flat = _without_infinities(summary)
        write_text(self.path / SUMMARY, _json(flat))
        if self.wandb:
            tracking.log_summary(self.wandb, flat)

    def metrics(self) -> list[Row]:
        """The rows of ``metrics.csv``, without their empty cells."""
        file = self.path / "metrics.csv"
        rows = read_cells(file, (self.path / SUMMARY).exists()) if file.exists() else []
        return [{from_cell(key): _parsed(cell) for key, cell in row.items()} for row in rows]

    def fit_metrics(self) -> list[Row]:
        """The rows of a fit, with their numbers only. Each must have an epoch or a step."""
        rows = [{k: x for k, x in row.items() if not isinstance(x, str)} for row in self.metrics()]
        if not all(row.keys() & {"epoch", "step"} for row in rows):
            raise ValueError(
                f"{self.path / 'metrics.csv'} has a row without an epoch or step. It must have one "
                "line of names, as the run wrote them, and then numbers."
            )
        return rows  # type: ignore[return-value]

    def summary(self) -> dict[str, float | None]:
        """The contents of ``summary.json``. A value that is not finite is None."""
        file = self.path / SUMMARY
        try:
            summary = json.loads(file.read_bytes())
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{file} is not valid JSON ({error}).") from error
        if not isinstance(summary, dict) or not all(
            isinstance(value, int | float | None) for value in summary.values()
        ):
            raise ValueError(f"{file} must map names to numbers.")
        return _without_infinities(summary)


def _as_cells(row: Mapping[str, float | str], columns: list[str]) -> list[Any]:
    return [as_cell(row.get(name)) for name in columns]


def _without_infinities(values: Mapping[str, float | None]) -> dict[str, float | None]:
    return {key: x if x is not None and math.isfinite(x) else None for key, x in values.items()}


def folder_name(name: str) -> str:
    return re.sub(r"[^\w.]+", "-", name).strip("-.") or "run"


def _new_folder(out: Path, name: str) -> Path:
    if out.exists() and not out.is_dir():
        raise NotADirectoryError(f"{out} is a file. Give a folder for the results.")
    out.mkdir(parents=True, exist_ok=True)
    stem = folder_name(name)
    number = 1
    while True:
        path = out / f"{stem}-{number}"
        try:
            path.mkdir()  # Fails for all but one of several runs that start together.
        except FileExistsError:
            number += 1
        else:
            return path


def _parsed(cell: str) -> float | str:
    for number in (int, float):
        try:
            return number(cell)
        except ValueError:
            continue
    return from_cell(cell)


def _json(value: object) -> str:
    return json.dumps(value, indent=2) + "\n"
