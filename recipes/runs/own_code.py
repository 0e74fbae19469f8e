"""Hashes of the user's own code behind a config, by which runs of different code are told apart."""

import ast
import hashlib
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from importlib.util import find_spec, resolve_name
from pathlib import Path
from typing import Any

_LIBRARIES = {"torchsal", "torchsal_recipes", "torch", "lightning", *sys.stdlib_module_names}
_IMPORT_PATH = re.compile(r"[^\W\d]\w*([.:]\w+)+")


def own_modules(config: Any) -> dict[str, str]:
    """Map the modules that a config names, and the local ones that they import, to their hashes.

    Nothing is imported. Comments and formatting do not count.
    """
    hashes: dict[str, str] = {}
    waiting = [(path, True) for path in _import_paths(config)]
    while waiting:
        path, is_named = waiting.pop()
        for name, file in _files_along(path):
            is_installed = not {"site-packages", "dist-packages"}.isdisjoint(file.parts)
            if name in hashes or (is_installed and not is_named):
                continue
            with suppress(
                SyntaxError, ValueError, RecursionError
            ):  # Importing the module reports that.
                tree = ast.parse(file.read_bytes())
                hashes[name] = hashlib.sha256(ast.unparse(tree).encode()).hexdigest()[:12]
                package = name if file.stem == "__init__" else name.rpartition(".")[0]
                waiting += [(each, False) for each in _imports(tree, package)]
    return dict(sorted(hashes.items()))


def _import_paths(config: Any) -> Iterator[str]:
    if isinstance(config, dict | list):
        for each in config.values() if isinstance(config, dict) else config:
            yield from _import_paths(each)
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
