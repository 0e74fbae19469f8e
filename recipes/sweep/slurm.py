"""Running jobs on Slurm, as one array, through submitit."""

import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ..runs.files import refuse_links
from ..runs.folder import folder_name
from .job import Job
from .sbatch import minutes, require_one_line

# Slurm's own limit on an array is 1,001 tasks, unless the site has raised it.
_LONGEST_ARRAY = 1000
_POLL_SECONDS = 2
# A run whose epoch is longer than the time limit would be requeued for ever.
_MOST_TIMEOUTS = 20


class _Task:
    """What submitit runs. Shortly before the time limit it asks for a ``checkpoint`` to requeue."""

    def __call__(self, job: Job, threads: int) -> None:
        # With this, Lightning would wait for Slurm to start the other ranks.
        os.environ.pop("SLURM_NTASKS", None)
        job(threads)

    def checkpoint(self, job: Job, threads: int) -> Any:
        """A job resumes from its last epoch by itself."""
        from submitit.helpers import DelayedSubmission

        return DelayedSubmission(self, job, threads)


def run(
    jobs: Sequence[Job],
    parallel: int | None,
    threads: int | None,
    logs: Path,
    options: Mapping[str, Any],
) -> Iterator[tuple[Job, str]]:
    """Yield each job as it ends. ``options`` come from ``sbatch_options``."""
    try:
        import submitit
        from submitit.core.utils import FailedJobError
    except ImportError as error:
        raise ValueError(
            '--slurm needs submitit. In the checkout of torchsal, run: pip install ".[slurm]"'
        ) from error
    if not shutil.which("sbatch"):
        raise ValueError("There is no sbatch here. Run this on a login node, or drop --slurm.")

    refuse_links(logs)
    require_one_line("The sweep's folder", str(logs.absolute()))
    options = dict(options)
    cpus = options.pop("cpus_per_task", threads or 1)
    executor = submitit.SlurmExecutor(logs, max_num_timeout=_MOST_TIMEOUTS)
    executor.update_parameters(
        job_name=options.pop("job_name", f"torchsal-{folder_name(jobs[0].sweep)}"),
        time=minutes(options.pop("time", 24 * 60)),
        cpus_per_task=cpus,
        srun_args=[f"--cpus-per-task={cpus}"],  # Slurm 22.05 does not hand it on.
        array_parallelism=parallel or len(jobs),
        additional_parameters=options,
    )
    submitted: dict[Any, Job] = {}
    for start in range(0, len(jobs), _LONGEST_ARRAY):
        share = jobs[start : start + _LONGEST_ARRAY]
        try:
            tasks = executor.map_array(_Task(), share, [threads or cpus] * len(share))
        except FailedJobError as error:
            raise ValueError(f"Slurm refused the jobs. Check --slurm's options. {error}") from error
        submitted.update(zip(tasks, share, strict=True))
        array = tasks[0].job_id.partition("_")[0]
        print(f"Slurm job {array} goes on if this command ends; `scancel {array}` stops it.")
    for task in submitit.helpers.as_completed(list(submitted), poll_frequency=_POLL_SECONDS):
        yield submitted[task], f"Slurm job {task.job_id} ended early; its output is in {logs}."
