"""Run a grid of fits. Running it again skips what is finished, and resumes the rest.

Any other option names a config key and the values to try, and replaces that key in the grid:
--seeds 0 1 --model.lr 0.01 0.1 --trainer.max_epochs 10 --config symmnet/fa symmnet/sal
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchsal.checks import whole_number

from ..runs import tracking
from ..runs.config_files import is_seed, parse_value, read_config
from ..runs.folder import folder_name
from ..sweep import local, slurm
from ..sweep.folders import folder_of
from ..sweep.grid import Point, read_grid
from ..sweep.job import Job
from ..sweep.sbatch import sbatch_options

_MOST_THREADS = 4096


def main(parser: argparse.ArgumentParser, arguments: Sequence[str]) -> int:
    parser.description, parser.allow_abbrev = __doc__, False
    parser.add_argument("grid", help="a sweep file, a shipped sweep, or a recipe's config")
    parser.add_argument("--out", default="runs", help="where the sweep's folder goes (runs)")
    parser.add_argument("--jobs", type=_count, help="runs at a time (one for each core or GPU)")
    parser.add_argument("--threads", type=_count, help="threads of each run (cores / jobs)")
    parser.add_argument("--wandb", choices=tracking.MODES, help="also log to Weights & Biases")
    parser.add_argument("--dry-run", action="store_true", help="check and list what is left to run")
    parser.add_argument(
        "--slurm",
        nargs="*",
        metavar="KEY=VALUE",
        help="submit to Slurm, with these options of sbatch: partition=cpu time=240 mem=4G",
    )
    options, rest = parser.parse_known_args(arguments)
    if options.threads:
        whole_number("--threads", options.threads, 1, _MOST_THREADS)
    grid = read_grid(options.grid, _changes(rest))
    wandb = options.wandb or grid.wandb
    tracking.check(wandb)
    folder = Path(options.out).expanduser() / f"sweep-{folder_name(grid.name)}"
    jobs = [Job(x, folder_of(x, folder.resolve()), grid.name, wandb) for x in grid.points()]
    due = [job for job in jobs if not job.finished]
    print(f"{len(jobs)} runs: {len(jobs) - len(due)} finished before, {len(due)} to go", flush=True)
    if options.dry_run:
        _check([job.point for job in due])
        print(*(job.point.label for job in due), sep="\n")
        return 0

    if due:
        _run(due, folder, options)
    if left := sum(not job.finished for job in due):
        print(f"{left} of {len(jobs)} runs did not finish. The same command tries them again.")
    print(f"Compare the runs with: torchsal report {folder}")
    return 1 if left else 0


def _check(points: Sequence[Point]) -> None:
    """Parse enough of the points to try each value of the grid with each config and rule."""
    from ..training import process
    from ..training.parsing import CheckingCLI

    process.quieten_lightning()
    process.find_local_modules()
    tried: set[tuple[str, ...]] = set()
    for point in points:
        classes = [point.settings.get(x) for x in ("rule.name", "model.class_path")]
        options = [x for x in point.arguments if not x.startswith("--config=")]
        values = {(point.config, repr(classes), x) for x in point.arguments}
        values = {x for x in values if not (tried and is_seed(x[2].partition("=")[0][2:]))}
        if values - tried:
            tried |= values
            try:
                CheckingCLI("fit", [read_config(point.config)], options)
            except ValueError as error:
                raise ValueError(f"{point.label}: {error}") from error


def _run(jobs: Sequence[Job], folder: Path, options: argparse.Namespace) -> None:
    if options.slurm is None:
        folder.mkdir(parents=True, exist_ok=True)
        ended = local.run(jobs, *local.plan(jobs, options.jobs, options.threads))
    else:
        sbatch = sbatch_options(options.slurm)
        ended = slurm.run(jobs, options.jobs, options.threads, folder / "slurm", sbatch)
    for number, (job, death) in enumerate(ended, start=1):
        print(f"[{number}/{len(jobs)}] {job.point.label}: {job.outcome(death)}", flush=True)


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, but is {text!r}")
    return int(text)


def _changes(words: Sequence[str]) -> dict[str, list[Any]]:
    changes: dict[str, list[Any]] = {}
    values = None
    for word in words:
        if word.startswith("--"):
            key, has_value, value = word[2:].partition("=")
            values = changes.setdefault(key, [])
            values.extend([parse_value(value)] if has_value else [])
        elif values is None:
            raise ValueError(f"{word!r} belongs to no key. Write it as in --model.lr 0.01 0.1.")
        else:
            values.append(parse_value(word))
    return changes
