"""One point of a sweep, as the process that runs it sees it."""

import os
import re
import secrets
import sys
import traceback
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from filelock import FileLock, Timeout

from ..runs import tracking
from ..runs.files import explaining_full_disk, refuse_links, write_text
from ..runs.folder import CHECKPOINT, SUMMARY
from .grid import Point

LOG, ERROR, _WANDB_ID = "log.txt", "error.txt", "wandb-id.txt"


@dataclass(frozen=True)
class Job:
    """A point and its folder, which holds the log and a run folder for each attempt."""

    point: Point
    folder: Path
    sweep: str
    wandb: str | None

    def __post_init__(self) -> None:
        refuse_links(self.folder, self.folder / ".lock", self.folder / LOG, self.folder / ERROR)

    @property
    def finished(self) -> bool:
        return any(self.folder.glob(f"*/{SUMMARY}"))

    def __call__(self, threads: int) -> None:
        """Fit the point, unless that is done. This takes over the process and its output."""
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            with self._lock():
                if not self.finished:
                    self._fit(threads)
        except Timeout:
            pass  # Another sweep is at it.

    def outcome(self, death: str) -> str:
        """What became of the job. ``death`` says how its process ended, if it left no error."""
        if self.finished:
            return "finished"
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            with self._lock():
                if not (self.folder / ERROR).exists():
                    self._record(death)
                cause = (self.folder / ERROR).read_text("utf-8").splitlines()[-1]
        except Timeout:
            return "left to another sweep, which is running it"
        return f"failed: {cause} See {self.folder / LOG}"

    def _lock(self) -> FileLock:
        return FileLock(self.folder / ".lock", timeout=0)

    def _record(self, cause: str) -> None:
        write_text(self.folder / ERROR, f"{self.point.label}\n{' '.join(cause.split())}\n")

    def _wandb_id(self) -> str:
        """All attempts at a point are one run in W&B, or its dashboard would count each."""
        file = self.folder / _WANDB_ID
        if not (file.is_file() and re.fullmatch(rb"[0-9a-f]{16}", file.read_bytes())):
            write_text(file, secrets.token_hex(8))
        return file.read_text()

    def _fit(self, threads: int) -> None:
        (self.folder / ERROR).unlink(missing_ok=True)
        _send_output_to(self.folder / LOG)
        os.environ.setdefault("WANDB_RUN_GROUP", self.sweep)
        os.environ[tracking.EXPERIMENT] = self.point.experiment
        arguments = [*self.point.arguments, f"--out={self.folder}"]
        if self.wandb:
            arguments.append(f"--wandb={self.wandb}")
            os.environ["WANDB_RUN_ID"] = self._wandb_id()
            if self.wandb == "online":
                os.environ["WANDB_RESUME"] = "allow"
        if saved := list(self.folder.glob(f"*/{CHECKPOINT}")):
            arguments.append(f"--ckpt_path={max(saved, key=lambda file: file.stat().st_mtime)}")
        os.environ["OMP_NUM_THREADS"] = str(threads)
        _start_ranks_as(["fit", *arguments])
        try:
            import torch

            from ..training.fit import run_recipe

            torch.set_num_threads(threads)
            with explaining_full_disk():
                run_recipe("fit", arguments)
        except Exception as error:
            try:
                traceback.print_exc()
            finally:
                self._record(str(error) or repr(error))


def _send_output_to(file: Path) -> None:
    """Send all further output of this process to a file, which stays open until it ends."""
    log = file.open("a", buffering=1, encoding="utf-8", errors="backslashreplace")
    for descriptor, stream in (1, sys.stdout), (2, sys.stderr):
        if stream is not None:
            stream.flush()
        # Compiled code and further ranks write to the descriptors. On Windows, Python's console
        # streams fail once theirs is replaced, and logging handlers may still hold those streams.
        if sys.platform != "win32":
            os.dup2(log.fileno(), descriptor)
    sys.stdout = sys.stderr = log


def _start_ranks_as(arguments: list[str]) -> None:
    """Lightning starts further ranks by repeating the command line, which here was the sweep's."""
    sys.modules["__main__"].__spec__ = find_spec("torchsal_recipes.__main__")
    sys.argv[1:] = arguments
