"""Lightning's trainer, kept from loading any checkpoint that it was not given."""

from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.trainer.connectors.checkpoint_connector import _CheckpointConnector


class _GivenCheckpointsOnly(_CheckpointConnector):
    """Takes ``ckpt_path=None`` to mean no checkpoint, for which Lightning has no public switch.

    Under Slurm, Lightning would load the newest ``hpc_ckpt_N.ckpt`` of the output folder, whichever
    run wrote it, and would do so again before the test pass.
    """

    def _parse_ckpt_path(self, state_fn: Any, ckpt_path: Any, *args: Any, **kwargs: Any) -> Any:
        if ckpt_path is None:
            return None
        return super()._parse_ckpt_path(state_fn, ckpt_path, *args, **kwargs)


class RecipeTrainer(Trainer):
    """Lightning's trainer."""

    #: Once it is set, whatever Lightning writes by itself goes here, apart from other runs' files.
    run_folder: Path | None = None

    # Depending on import order, typing's cache turns Lightning's own annotations into float | int.
    # A limit of 1 batch would then be parsed as 1.0, which means all of them.
    def __init__(
        self,
        *,
        limit_train_batches: int | float | None = None,
        limit_val_batches: int | float | None = None,
        limit_test_batches: int | float | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            limit_train_batches=limit_train_batches,
            limit_val_batches=limit_val_batches,
            limit_test_batches=limit_test_batches,
            **kwargs,
        )
        self._checkpoint_connector = _GivenCheckpointsOnly(self)

    @property
    def default_root_dir(self) -> str:
        return str(self.run_folder or super().default_root_dir)
