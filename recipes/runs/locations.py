"""The options of a data module that say where its files are."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .config_files import flattened

_LOCATION = re.compile(r"data\.(.*[._])?(data|file)?(root|dir|directory|folder|path|file|filename)")


def is_location(key: str) -> bool:
    """Whether a dotted key is one like ``data.root``, ``data.data_dir`` or ``data.train_file``."""
    return bool(_LOCATION.fullmatch(key)) and not key.endswith("class_path")


def data_locations(config: Mapping[str, Any], working_directory: Path) -> dict[str, str]:
    """Map each such option that is set to one spelling of its place, whichever the user chose."""

    def absolute(value: object) -> str:
        if not isinstance(value, str) or "://" in value:
            return str(value)
        return os.path.realpath(working_directory / os.path.expanduser(value))

    given = {key: value for key, value in flattened(config).items() if value is not None}
    return {key: absolute(value) for key, value in given.items() if is_location(key)}
