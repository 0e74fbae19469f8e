"""Running jobs on Slurm, as arrays, through submitit."""

import os
import re
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from torchsal.checks import import_extra

from ..runs.files import refuse_links
from ..runs.folder import folder_name
from .job import Job

_SHORT = {"c": "cpus_per_task", "J": "job_name", "t": "time", "p": "partition", "A": "account"}
# Slurm's own limit on an array is 1,001 tasks, unless the site has raised it.
_LONGEST_ARRAY = 1000
# A run whose epoch is longer than the time limit would be requeued for ever.
_MOST_REQUEUES = 20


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
    jobs: Sequence[Job], parallel: int | None, threads: int | None, logs: Path, words: Sequence[str]
) -> Iterator[tuple[Job, str]]:
    """Yield each job as it ends. ``words`` are options of sbatch, as ``KEY=VALUE`` or ``KEY``."""
    submitit = import_extra("submitit", "slurm", "--slurm")
    if not shutil.which("sbatch"):
        raise ValueError("There is no sbatch here. Run this on a login node, or drop --slurm.")
    refuse_links(logs)
    # These go into the #SBATCH comments of a script, where a new line would be a command.
    for text in str(logs.absolute()), *words:
        if re.search(r"[\x00-\x1f\x7f]", text):
            raise ValueError(f"{text!r} has a line break or control character. Remove it.")

    name = f"torchsal-{folder_name(jobs[0].sweep)}"
    options = {"job_name": name, "time": "24:00:00", "cpus_per_task": threads or 1}
    for key, _, value in (word.partition("=") for word in words):
        key = key.lstrip("-").replace("-", "_")  # as submitit spells its own
        options[_SHORT.get(key, key)] = value or True
    if not re.fullmatch(r"[1-9]\d*", cpus := str(options["cpus_per_task"])):
        raise ValueError(f"cpus-per-task must be a whole number of at least 1, but is {cpus!r}.")
    executor = submitit.SlurmExecutor(logs, max_num_timeout=_MOST_REQUEUES)
    executor.update_parameters(
        srun_args=[f"--cpus-per-task={cpus}"],  # Slurm 22.05 does not hand it on.
        array_parallelism=parallel or len(jobs),
        additional_parameters=options,
    )
    submitted: dict[Any, Job] = {}
    for start in range(0, len(jobs), _LONGEST_ARRAY):
        share = jobs[start : start + _LONGEST_ARRAY]
        try:
            tasks = executor.map_array(_Task(), share, [threads or int(cpus)] * len(share))
        except submitit.core.utils.FailedJobError as error:
            raise ValueError(f"Slurm refused the jobs. Check --slurm's options. {error}") from error
        submitted.update(zip(tasks, share, strict=True))
        array = tasks[0].job_id.partition("_")[0]
        print(f"Slurm job {array} goes on if this command ends; `scancel {array}` stops it.")
    for task in submitit.helpers.as_completed(list(submitted), poll_frequency=2):
        yield submitted[task], f"Slurm job {task.job_id} ended early; its output is in {logs}."
