"""A data module whose order follows from a seed and the epoch alone."""

from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from lightning.pytorch.utilities import rank_zero_only


class SeededData(LightningDataModule):
    def __init__(self) -> None:
        super().__init__()
        self.seed = torch.initial_seed()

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

    def tell(self, findings: str) -> None:
        """Print what has been found in the data, in the first process only."""
        rank_zero_only(print)(findings, flush=True)

    def state_dict(self) -> dict[str, Any]:
        return {"seed": self.seed}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.seed = state_dict["seed"]
