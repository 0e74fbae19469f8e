"""Lightning's trainer, kept to the run's folder, and the device that it takes by default."""

import os
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.trainer.connectors.checkpoint_connector import _CheckpointConnector
from torch import nn

from torchsal import BoltzmannMachine, Microcircuit, Neuron, SamplingNetwork, SpikeEncoder
from torchsal.engine.memory import require_memory

_SPIKING = (Neuron, SpikeEncoder, BoltzmannMachine, Microcircuit, SamplingNetwork)
# A process that has imported torch and Lightning takes at least this much.
_BYTES_OF_A_PROCESS = 2**28


def is_spiking(model: nn.Module) -> bool:
    return any(isinstance(module, _SPIKING) for module in model.modules())


def passes_over_mps(accelerator: object, model: nn.Module) -> bool:
    """Whether to take the CPU where Lightning would take Apple's GPU.

    There, spiking neurons would run in a Python loop with several small operations for each step.
    """
    return accelerator == "auto" and is_spiking(model) and MPSAccelerator.is_available()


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
        self._refuse_what_lightning_accepts()

    @property
    def default_root_dir(self) -> str:
        return str(self.run_folder or super().default_root_dir)

    def _refuse_what_lightning_accepts(self) -> None:
        """It would divide by zero, fill the machine with processes, or wait for ever."""
        for name in "accumulate_grad_batches", "check_val_every_n_epoch":
            if (count := getattr(self, name)) is not None and count < 1:
                raise ValueError(f"trainer.{name} must be at least 1, but is {count}.")
        if self.val_check_interval == 0:
            raise ValueError("trainer.val_check_interval is 0. Set limit_val_batches to 0 instead.")
        what = f"A process for each of {self.num_devices:,} devices"
        size = self.num_devices * _BYTES_OF_A_PROCESS
        require_memory(size, torch.device("cpu"), what, "Lower trainer.devices.")
        environment = getattr(self.strategy, "cluster_environment", None)
        is_started_by_hand = isinstance(environment, LightningEnvironment)
        if self.num_nodes > 1 and is_started_by_hand and "MASTER_ADDR" not in os.environ:
            raise ValueError(
                f"trainer.num_nodes is {self.num_nodes:,}, but nothing starts the other nodes. Use "
                "srun or torchrun, or set MASTER_ADDR, MASTER_PORT and NODE_RANK on each."
            )
