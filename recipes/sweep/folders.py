"""Which folder of a sweep belongs to a point.

A point's key holds only what the user wrote. The same words can mean another run: the user's code
or a default has been edited, or a relative path has been typed in another directory. The runs in a
folder record all that, and a point whose folder has other runs gets a second folder.
"""

import hashlib
import os
import pkgutil
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..migrations import recorded_defaults
from ..own_rules import plain_defaults, rule_factory
from ..runs.config_files import flattened, read_run_config
from ..runs.folder import Run
from ..runs.locations import data_locations
from ..runs.own_code import own_modules
from ..training.process import find_local_modules
from .grid import Point

# A fit records what it has found in the data under these keys, and not their defaults.
_FROM_THE_DATA = "data.dataset", "data.root", "model.classes"


def folder_of(point: Point, sweep: Path) -> Path:
    """Return the point's folder within the sweep's."""
    firsts = [sweep / key for key in dict.fromkeys([point.key, point.former_key])]
    if not any(each.exists() for each in firsts):
        return firsts[0]
    find_local_modules()
    places, code = data_locations(point.settings, Path()), own_modules(dict(point.settings))
    defaults = _defaults(point.settings)
    # Other data has a folder under the first suffix, and other code or defaults under the second.
    suffixes = _suffix(sorted(places.items())), _suffix([places, code, defaults])
    seconds = [Path(f"{first}-{suffix}") for suffix in suffixes for first in firsts]
    for folder in filter(Path.exists, [*seconds, *firsts]):
        markers = list(folder.glob("*/run.json"))
        if not markers or any(_is_same(x.parent, places, code, defaults) for x in markers):
            return folder
    return sweep / f"{point.key}-{suffixes[1]}"


def _suffix(facts: object) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:6]


def _is_same(
    path: Path, places: Mapping[str, str], code: Mapping[str, str], defaults: Mapping[str, Any]
) -> bool:
    """Whether nothing that a run has recorded differs. Data that is gone has only been moved."""
    with suppress(ValueError, OSError, TypeError, AttributeError):  # A damaged run is no match.
        run = Run(path)
        locations = run.about.get("locations", {})
        recorded = recorded_defaults(flattened(read_run_config(run)), run.about)
        return (
            not any(x != places.get(key, x) and os.path.exists(x) for key, x in locations.items())
            and all(code.get(name, x) == x for name, x in run.about.get("code", {}).items())
            and all(recorded.get(key, x) == x for key, x in defaults.items())
        )
    return False


def _defaults(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the defaults of the point's model, data module and rule that it leaves in force."""
    found: dict[str, Any] = {}
    for key, prefix, find in (
        ("model.class_path", "model.", pkgutil.resolve_name),
        ("data.class_path", "data.", pkgutil.resolve_name),
        ("rule.name", "rule.options.", rule_factory),
    ):
        with suppress(Exception):  # The user's module may fail in any way, which its run reports.
            found |= flattened(plain_defaults(find(settings[key])), prefix)
    given = [*settings, *_FROM_THE_DATA]
    return {
        key: value
        for key, value in found.items()
        if not any(f"{key}.".startswith(f"{x}.") or x.startswith(f"{key}.") for x in given)
    }
