"""Finding a Slurm job's own checkpoint after the job has been requeued.

Slurm starts a requeued job's script again, under the same job number. Each fit notes that number
and a digest of its command in ``run.json``, by which its next attempt recognises it.
"""

import hashlib
import json
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ..runs.folder import CHECKPOINT, SUMMARY, Run

# Lightning writes this when Slurm signals that the time is nearly up.
_ON_SIGNAL = "hpc_ckpt_*.ckpt"
_JOB_VARIABLES = "SLURM_CLUSTER_NAME", "SLURM_JOB_ID", "SLURM_ARRAY_TASK_ID"


def slurm_job(arguments: Sequence[str]) -> dict[str, str] | None:
    """Return what all attempts of this fit have in common, or None outside a Slurm job."""
    if "SLURM_JOB_ID" not in os.environ:
        return None
    job = {name: os.environ[name] for name in _JOB_VARIABLES if name in os.environ}
    return job | {"command": hashlib.sha256(json.dumps(arguments).encode()).hexdigest()[:16]}


def own_checkpoint(out: Path, job: dict[str, str]) -> Path | None:
    """Return the checkpoint from which a requeued fit goes on, or None if it was not requeued.

    The end of an epoch is preferred, since training goes on from there as if it had never stopped.
    The checkpoint of the signal serves an attempt that did not finish an epoch.
    """
    saved = []
    for marker in out.glob("*/run.json"):
        with suppress(ValueError, OSError):  # Other runs may be damaged, or starting just now.
            if Run(marker.parent).about.get("slurm") == job:
                saved += [*marker.parent.glob(CHECKPOINT), *marker.parent.glob(_ON_SIGNAL)][:1]
    if not saved:
        return None
    latest = max(saved, key=lambda file: file.stat().st_mtime_ns)
    # The same command typed twice in one allocation is not a requeued job.
    restarted = os.environ.get("SLURM_RESTART_COUNT", "0") != "0"
    signalled = any(latest.parent.glob(_ON_SIGNAL)) and not (latest.parent / SUMMARY).exists()
    return latest if restarted or signalled else None
