"""Packages that only some users need."""

import importlib
from typing import Any


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """Import an optional module, or raise an ImportError that names the extra to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module}, from the extra `{extra}`: pip install '.[{extra}]' in a "
            "checkout of torchsal."
        ) from error
