"""Checks of the options that several data modules have."""

from pathlib import Path

import torch

from torchsal.checks import whole_number
from torchsal.engine.memory import require_memory

# The least that the recipes' models keep for the backward pass, for each step of each sequence.
_BYTES_PER_STEP = 2048


class NoFolderError(NotADirectoryError, ValueError):
    """The root is no folder. Programs catch this as either kind of error."""


def checked_batch_size(batch_size: int, minimum: int = 2) -> int:
    """It has no upper limit, since a size beyond the number of samples means all of them."""
    return whole_number("--data.batch_size", batch_size, minimum)


def check_holdout(holdout: int, count: int, noun: str) -> None:
    """Refuse a holdout that leaves fewer than two of ``count`` to train on."""
    if count - holdout < 2:
        raise ValueError(
            f"--data.holdout {holdout} leaves too few of the {count:,} training {noun}s."
            if holdout
            else f"Training needs at least two {noun}s, but there is only {count}."
        )


def existing_folder(root: str | None, contents: str) -> Path:
    """Return ``root`` as a path, or say why it is no folder of these ``contents``."""
    if root is None:
        raise NoFolderError(f"Give a folder of {contents} as --data.root.")
    if not (folder := Path(root).expanduser()).is_dir():
        cause = "is a file. If it is an archive, unpack it" if folder.exists() else "does not exist"
        raise NoFolderError(f"--data.root must be a folder of {contents}, but {root} {cause}.")
    return folder


def require_batch_memory(batch_size: int, steps: float, features: int, remedy: str) -> None:
    """Raise ``MemoryError`` if no model could train on a batch of sequences this long."""
    require_memory(
        int(batch_size * min(steps, 1e18) * (_BYTES_PER_STEP + 4 * features)),
        torch.device("cpu"),
        f"A batch of {batch_size:,} sequences of {steps:,.0f} steps",
        f"{remedy}, or a smaller --data.batch_size.",
    )
