"""What a config's words stand for here: the places of its data, and the user's own code.

Runs record both, so that sweeps and reports can tell apart those whose configs are equal.
"""

import ast
import hashlib
import os
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from importlib.util import find_spec, resolve_name
from pathlib import Path
from typing import Any

from .config_files import flattened

_LOCATION = re.compile(r"data\.(.*[._])?(data|file)?(root|dir|directory|folder|path|file|filename)")
_LIBRARIES = {"torchsal", "torchsal_recipes", "torch", "lightning", *sys.stdlib_module_names}
_IMPORT_PATH = re.compile(r"[^\W\d]\w*([.:]\w+)+")


def is_location(key: str) -> bool:
    """Whether a dotted key is one like ``data.root``, ``data.data_dir`` or ``data.train_file``."""
    return bool(_LOCATION.fullmatch(key)) and not key.endswith("class_path")


def data_locations(config: Mapping[str, Any], working_directory: Path) -> dict[str, str]:
    """Map each such option that is set to one spelling of its place, whichever the user chose."""

    def absolute(value: object) -> str:
        if not isinstance(value, str) or "://" in value:
            return str(value)
        return os.path.realpath(working_directory / os.path.expanduser(value))

    given = flattened(config).items()
    return {key: absolute(x) for key, x in given if is_location(key) and x is not None}


def own_modules(config: Any) -> dict[str, str]:
    """Map the modules that a config names, and the local ones that they import, to their hashes.

    Nothing is imported. Comments and formatting do not count.
    """
    hashes: dict[str, str] = {}
    waiting = [(path, True) for path in import_paths(config)]
    while waiting:
        path, is_named = waiting.pop()
        for name, file in _files_along(path):
            is_installed = not {"site-packages", "dist-packages"}.isdisjoint(file.parts)
            if name in hashes or (is_installed and not is_named):
                continue
            with suppress(SyntaxError, ValueError, RecursionError):  # The import reports these.
                tree = ast.parse(file.read_bytes())
                hashes[name] = hashlib.sha256(ast.unparse(tree).encode()).hexdigest()[:12]
                package = name if file.stem == "__init__" else name.rpartition(".")[0]
                waiting += [(each, False) for each in _imports(tree, package)]
    return dict(sorted(hashes.items()))


def import_paths(config: Any) -> Iterator[str]:
    """Yield each value of a config that could name a class or a function."""
    if isinstance(config, dict | list):
        for each in config.values() if isinstance(config, dict) else config:
            yield from import_paths(each)
    elif isinstance(config, str) and _IMPORT_PATH.fullmatch(config):
        yield config.replace(":", ".")


def _files_along(path: str) -> Iterator[tuple[str, Path]]:
    """Yield the name and the source of each package and module that a dotted path passes."""
    top, *rest = path.split(".")
    spec = None
    if top not in _LIBRARIES:
        with suppress(ValueError):  # A module that was made at run time has no spec.
            spec = find_spec(top)
    if spec is None:
        return
    if spec.origin and spec.origin.endswith(".py"):
        yield top, Path(spec.origin)
    for folder in spec.submodule_search_locations or ():
        for depth in range(1, len(rest) + 1):
            place = Path(folder, *rest[:depth])
            for file in filter(Path.is_file, (place / "__init__.py", place.with_suffix(".py"))):
                yield ".".join([top, *rest[:depth]]), file


def _imports(tree: ast.AST, package: str) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):
                module = resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{module}.{each.name}" for each in node.names)
