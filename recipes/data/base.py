"""What all data modules share: an order that follows from a seed, and the checks of options."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from lightning.pytorch.utilities import rank_zero_only

from torchsal.checks import whole_number
from torchsal.engine.memory import require_memory

# The least that the recipes' models keep for the backward pass, for each step of each sequence.
_BYTES_PER_STEP = 2048


class NoFolderError(NotADirectoryError, ValueError):
    """The root is no folder. Programs catch this as either kind of error."""


class SeededData(LightningDataModule):
    """A data module whose batches follow from a seed, the epoch and the rank alone."""

    def __init__(self, batch_size: int, smallest_batch: int = 2) -> None:
        super().__init__()
        self.seed = torch.initial_seed()
        # There is no upper limit, since a size beyond the number of samples means all of them.
        self.batch_size = whole_number("--data.batch_size", batch_size, smallest_batch)

    @property
    def place(self) -> tuple[int, int]:
        """This process's rank, and the number of ranks."""
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)

    def epoch(self) -> int:
        return self.trainer.current_epoch if self.trainer else 0

    def setup(self, stage: str) -> None:
        if self.trainer is not None:
            # Ranks may be seeded differently, but must cut their parts from one order.
            self.seed = self.trainer.strategy.broadcast(self.seed)

    def state_dict(self) -> dict[str, Any]:
        return {"seed": self.seed}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.seed = state_dict["seed"]


@rank_zero_only
def tell(findings: str) -> None:
    """Print what has been found in the data, in the first process only."""
    print(findings, flush=True)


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
