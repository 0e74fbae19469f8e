"""The ``substrate`` section of a config."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from torchsal import Substrate


def substrate_of(section: Mapping[str, Any] | None) -> Substrate:
    """The section has the fields of ``Substrate``, on top of a ``preset`` if it names one."""
    changes = dict(section or {})
    known = ["preset", *(each.name for each in dataclasses.fields(Substrate))]
    if unknown := [key for key in changes if key not in known]:
        raise ValueError(f"There is no substrate.{unknown[0]}. Use one of: {', '.join(known)}.")
    preset = changes.pop("preset", None)
    return Substrate(**changes) if preset is None else Substrate.preset(preset, **changes)


class MoveToSubstrate(Callback):
    """Scores a trained model on other hardware, once its checkpoint has brought the old one."""

    def __init__(self, substrate: Substrate) -> None:
        self.substrate = substrate

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.substrate.apply(pl_module)

    on_test_start = on_validation_start
