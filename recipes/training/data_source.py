"""What a run records of its data, and the sizes that the data gave an old run's model."""

from collections.abc import Mapping
from typing import Any

from lightning.pytorch import LightningDataModule

from ..data.base import existing_folder
from ..data.folders.module import LabelledData
from ..data.folders.tree import scan
from ..data.formats import CLASSES
from ..data.image_files import usual_shape
from ..data.module import Images
from ..data.pictures import FLOAT, IMAGE_FILES, read_header
from ..data.sequences import Speech
from ..migrations import former_shape


def data_notes(data: LightningDataModule | None) -> dict[str, Any]:
    """Return the notes in ``run.json`` by which a report tells that runs have read other data."""
    digest = getattr(data, "digest", None)
    # Runs of the first release have no digest, and an empty state stands for theirs.
    has_changed = isinstance(data, LabelledData) and data.change_of_reading({})
    return {
        "data_digest": digest if isinstance(digest, str) else None,
        "reading_has_changed": bool(has_changed) or None,
    }


def sizes_from_folder(
    module: type, arguments: Mapping[str, Any], checkpoint: Mapping[str, Any]
) -> dict[str, Any] | None:
    """Return the sizes that a folder gave a checkpoint's model, or None for other data.

    The model must open even if the folder has other classes today, or is refused.
    """
    state = checkpoint.get(module.__qualname__, {})
    classes = len(state["classes"]) if "classes" in state else CLASSES
    if module is Speech:
        return {"features": arguments["bands"], "classes": classes}
    if module is not Images or "classes" not in state:
        return None
    if not (shape := state.get("shape")):
        root, size = existing_folder(arguments["root"], "images"), arguments["size"]
        if not (files := scan(root, IMAGE_FILES).samples):
            raise FileNotFoundError(f"The model's size follows from {root}, which has no images.")
        shape = former_shape(
            usual_shape(root, files)[0], read_header(root / files[0]).kind == FLOAT
        )
        shape = (shape[0], size, size) if size else shape
    return {"image_shape": tuple(shape), "classes": classes}
