"""Running jobs on Slurm, as one array, through submitit."""

import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from .job import Job

# Slurm's own limit on an array is 1,001 tasks, unless the site has raised it.
_LONGEST_ARRAY = 1000
_POLL_SECONDS = 2


def run(
    jobs: Sequence[Job], parallel: int | None, threads: int, logs: Path, options: Mapping[str, Any]
) -> Iterator[tuple[Job, str]]:
    """Yield each job as it ends. ``options`` are those of ``sbatch``, without their dashes."""
    try:
        import submitit
        from submitit.core.utils import FailedJobError
    except ImportError as error:
        raise ValueError(
            '--slurm needs submitit. In the checkout of torchsal, run: pip install ".[slurm]"'
        ) from error
    if not shutil.which("sbatch"):
        raise ValueError("There is no sbatch here. Run this on a login node, or drop --slurm.")

    executor = submitit.SlurmExecutor(logs)
    executor.update_parameters(
        job_name=f"torchsal-{jobs[0].sweep}",
        time=24 * 60,
        cpus_per_task=threads,
        array_parallelism=parallel or len(jobs),
        additional_parameters=dict(options),
    )
    submitted: dict[Any, Job] = {}
    for start in range(0, len(jobs), _LONGEST_ARRAY):
        share = jobs[start : start + _LONGEST_ARRAY]
        try:
            tasks = executor.map_array(Job.__call__, share, [threads] * len(share))
        except FailedJobError as error:
            raise ValueError(f"Slurm refused the jobs. Check --slurm's options. {error}") from error
        submitted.update(zip(tasks, share, strict=True))
        array = tasks[0].job_id.partition("_")[0]
        print(f"Slurm job {array} goes on if this command ends; `scancel {array}` stops it.")
    for task in submitit.helpers.as_completed(list(submitted), poll_frequency=_POLL_SECONDS):
        yield submitted[task], f"Slurm job {task.job_id} ended early; its output is in {logs}."
