"""Writing and reading checkpoints, and what may change when one is resumed."""

import pickle
import shutil
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins import TorchCheckpointIO

from torchsal.lightning import check_format

from ..class_paths import with_public_paths
from ..migrations import upgraded_config
from ..runs.config_files import flattened
from ..runs.files import remove_abandoned_drafts, replacing
from ..runs.folder import CHECKPOINT, Run
from ..runs.limits import check_size

_FIXED = (
    "seed_everything",
    "rule.name",
    "rule.include",
    "rule.exclude",
    "rule.options.seed",
    "rule.options.follow",
    "rule.options.local",
)


class AtomicCheckpointIO(TorchCheckpointIO):
    """Replaces a checkpoint in one move, and loads nothing but tensors and plain values.

    Lightning's own writer goes through the temporary folder, and so copies in place whenever that
    is on another file system.
    """

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        if "://" in str(path):
            super().save_checkpoint(checkpoint, path, storage_options)
            return
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with replacing(Path(path)) as stream:
            torch.save(checkpoint, stream)

    def load_checkpoint(self, path: str | Path, *_: Any, **__: Any) -> dict[str, Any]:
        checkpoint = read_checkpoint(Path(path))
        # A ModelCheckpoint would take the names of its files from there, and later delete them.
        for state in checkpoint.get("callbacks", {}).values():
            if "best_model_path" in state and not _are_in_its_folder(state):
                state.clear()
        return checkpoint


def _are_in_its_folder(state: Mapping[str, Any]) -> bool:
    files = [x for key, x in state.items() if key.endswith("_path")]
    folder = Path(str(state.get("dirpath"))).resolve()
    return all(
        "://" not in str(file) and Path(file).resolve().is_relative_to(folder)
        for file in [*files, *state.get("best_k_models", ())]
        if file
    )


class LastEpoch(Checkpoint):
    """Writes ``last.ckpt`` into the run's folder after every epoch."""

    has_saved = False

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.save_checkpoint(Path(trainer.default_root_dir, CHECKPOINT), weights_only=False)
        self.has_saved = True


def ensure_model(trainer: Trainer, source: Path | None) -> None:
    """Give a fit its checkpoint although it ended no epoch, as when it resumed after its last."""
    for each in trainer.checkpoint_callbacks:
        if not isinstance(each, LastEpoch) or each.has_saved:
            continue
        if source is None:
            each.on_train_epoch_end(trainer, trainer.lightning_module)
        elif trainer.is_global_zero:
            with (
                source.open("rb") as old,
                replacing(Path(trainer.default_root_dir, CHECKPOINT)) as new,
            ):
                shutil.copyfileobj(old, new)


def find_checkpoint(given: str) -> Path:
    """Return the checkpoint that a file name or a run folder stands for."""
    path = Path(given).expanduser()
    if path.is_dir():
        path /= CHECKPOINT
    if run_of(path):
        remove_abandoned_drafts(path.parent)
    if not path.is_file():
        raise FileNotFoundError(
            f"There is no checkpoint {path}. Give a run folder, or the {CHECKPOINT} file in it."
        )
    return path


def run_of(checkpoint: Path) -> Run | None:
    """The run folder that a checkpoint lies in, if any."""
    return Run(checkpoint.parent) if (checkpoint.parent / "run.json").exists() else None


def load_plain_values(path: Path) -> Any:
    """Load a file of ``torch.save`` onto the CPU, without running any code that it names."""
    with path.open("rb") as stream:
        try:
            return torch.load(stream, map_location="cpu", weights_only=True)
        except (pickle.UnpicklingError, RuntimeError, OSError, EOFError, LookupError) as error:
            raise ValueError(
                f"{path} is truncated, is no checkpoint, or holds objects that are unsafe to "
                f"load. Use the {CHECKPOINT} of a run folder."
            ) from error


def read_checkpoint(path: Path) -> dict[str, Any]:
    checkpoint = load_plain_values(path)
    if not isinstance(checkpoint, dict) or "pytorch-lightning_version" not in checkpoint:
        raise ValueError(
            f"{path} was not written by `torchsal fit`. Use the {CHECKPOINT} of such a run."
        )
    check_format(checkpoint)
    return checkpoint


def stored_config(checkpoint: Mapping[str, Any]) -> dict[str, Any] | None:
    """The config that a checkpoint was trained with. Only ``trust.admitted`` may pass it on."""
    ours = checkpoint.get("torchsal", {})
    if (config := ours.get("config")) is None:
        return None
    check_size(config, "The checkpoint's config")
    if not isinstance(config, dict) or not isinstance(ours.get("name"), str):
        raise ValueError("The checkpoint is damaged: its config or its name is missing.")
    return upgraded_config(with_public_paths(config), ours)


def refuse_changes(
    saved: Mapping[str, Any],
    config: Mapping[str, Any],
    recipe: Mapping[str, object],
    exempt: Collection[str],
) -> None:
    """Refuse settings that the checkpoint's state would silently overrule, or not fit.

    The model and data module in ``recipe`` list what may change in ``changeable_on_resume``.
    """
    before, now = ({"rule.options.follow": False} | flattened(each) for each in (saved, config))
    # An argument that is newer than the checkpoint has no old value to differ from.
    for key in [*before, *(key for key in _FIXED if key not in before)]:
        section, name = f"{key}.".split(".")[:2]
        changeable = getattr(recipe.get(section), "changeable_on_resume", ())
        fixed = key in _FIXED or (section in recipe and name not in changeable)
        if fixed and key not in exempt and before.get(key) != now.get(key):
            raise ValueError(
                f"{key} cannot change on resuming: the checkpoint has {before.get(key)!r}, not "
                f"{now.get(key)!r}. Keep that value, or start a new run without --ckpt_path."
            )
