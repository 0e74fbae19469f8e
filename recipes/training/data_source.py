"""The notes by which a report can tell that two runs have read different data."""

import hashlib
from typing import Any

from lightning.pytorch import LightningDataModule

from ..data.folders.module import FolderData
from ..data.module import Images


def data_notes(data: LightningDataModule | None) -> dict[str, Any]:
    """Return what a run's ``run.json`` records of the data that it has read."""
    has_changed = isinstance(data, FolderData) and not data.reads_as_formerly()
    return {"data_digest": data_digest(data), "reading_has_changed": has_changed or None}


def data_digest(data: LightningDataModule | None) -> str | None:
    """Return the module's own ``digest`` if it has one, or one of the images that it has loaded."""
    if isinstance(digest := getattr(data, "digest", None), str):
        return digest
    if not isinstance(data, Images) or not data.splits:
        return None
    # Other data sets come in MNIST's files too, and so pass under a public name. How many images
    # are held out must not matter.
    count = len(data.splits["train"].labels) + data.holdout
    pixels = data.splits["test"].images.numpy().tobytes()
    return hashlib.sha256(b"%d %b" % (count, pixels)).hexdigest()
