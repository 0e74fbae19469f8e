"""Finding configs, and laying one over another.

Files, stored runs and options all become nested dicts of one form, in which a class is a
``class_path`` with its ``init_args``.
"""

import difflib
import re
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from ..class_paths import public_path, with_public_paths
from ..migrations import upgraded_config
from ..own_rules import rule_key
from .folder import CONFIG, Run
from .yaml_text import DEEPEST, TooLargeError, read_yaml

SHIPPED = Path(str(resources.files("torchsal_recipes.configs"))).resolve()

_CLASS_KEYS = {"class_path", "init_args", "dict_kwargs"}
_CLASS_NAME = re.compile(r"(\w+\.)*[A-Z]\w*")
_RULE_SYNONYMS = {"class_path": "name", "init_args": "options"}


def shipped_names() -> list[str]:
    files = SHIPPED.rglob("*.yaml")
    return sorted(file.relative_to(SHIPPED).with_suffix("").as_posix() for file in files)


def find_config(name: str, folder: Path = Path()) -> Path:
    """Return the file that ``name`` stands for: a path from ``folder``, or a shipped name."""
    path = folder / Path(name).expanduser()
    if path.exists() and not path.is_dir():
        return path
    names = shipped_names()
    wanted = name.lower().replace("\\", "/").replace("-", "_").removesuffix(".yaml")
    if wanted in names:
        return SHIPPED / f"{wanted}.yaml"
    if close := difflib.get_close_matches(wanted, names, n=1, cutoff=0.8):
        raise FileNotFoundError(f"There is no config {name!r}. Did you mean {close[0]}?")
    raise FileNotFoundError(
        f"There is no config {name!r}. Give a YAML file, or one of: {', '.join(names)}."
    )


def config_name(name: str) -> str:
    """What runs of a config are called: its shipped name, its run's name, or its file's stem."""
    path = find_config(name).resolve()
    if path.is_relative_to(SHIPPED):
        return path.relative_to(SHIPPED).with_suffix("").as_posix()
    return run.about["name"] if (run := Run.around(path)) else path.stem


def read_config(name: str) -> dict[str, Any]:
    """Read a config, on top of the one that its ``extends`` key names."""
    path = first = find_config(name)
    config: dict[str, Any] = {}
    chain = [_read(path)]
    while (base := chain[-1].pop("extends", None)) is not None:
        if len(chain) > DEEPEST:
            raise ValueError(f"{first} extends itself, or more than {DEEPEST} files in a row.")
        chain.append(_read(path := find_config(str(base), path.parent)))
    for each in reversed(chain):
        config = merged(config, each)
    return config


def read_run_config(run: Run) -> dict[str, Any]:
    """Read a run's config.yaml as data: it cannot extend another file."""
    return with_public_paths(_read(run.path / CONFIG))


def _read(path: Path) -> dict[str, Any]:
    if not isinstance(contents := read_yaml(path), dict):
        found = "is empty" if contents is None else "has no `key: value` lines"
        raise ValueError(f"{path} {found}. A config can start with `extends: symmnet/sal`.")
    config, run = spelled_out(contents), path.name == CONFIG and Run.around(path)
    return upgraded_config(config, run.about) if run else config


def spelled_out(short: Mapping[str, Any]) -> dict[str, Any]:
    """Expand dotted keys such as ``model.lr``, and short forms such as ``rule: kp``."""
    config: dict[str, Any] = {}
    for dotted, value in short.items():
        section, *inner = str(dotted).split(".")
        if len(inner) > DEEPEST:
            raise TooLargeError(f"The key {dotted[:40]!r}")
        for key in reversed(inner):
            value = {key: value}
        if section in ("model", "data", "rule") and isinstance(value, str):
            value = {"class_path": value}
        if section in ("model", "data") and isinstance(value, dict):
            value = _as_class(value)
        elif section == "rule" and isinstance(value, dict):
            value = {_RULE_SYNONYMS.get(key, key): each for key, each in value.items()}
        config = merged(config, {section: value})
    return config


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Lay ``changes`` over ``base``. Another class or rule inherits no setting of the last."""
    if not _CLASS_KEYS.isdisjoint([*base, *changes]):
        base, changes = _as_class(base), _as_class(changes)
        paths = {public_path(str(x["class_path"])) for x in (base, changes) if "class_path" in x}
        base = base if len(paths) < 2 else {}
    result = dict(base)
    for key, value in changes.items():
        old = result.get(key)
        if key == "rule" and isinstance(old, dict) and isinstance(value, dict):
            old = _inherited(old, value.get("name", old.get("name")))
        result[key] = _laid_over(old, value)
    return result


def _laid_over(old: Any, new: Any) -> Any:
    if not isinstance(new, dict):
        return new
    # As in Lightning's own command line, arguments go to the class that was named last.
    if "class_path" not in new and isinstance(old, list) and old:
        return [*old[:-1], _laid_over(old[-1], new)]
    if isinstance(old, str) and _CLASS_NAME.fullmatch(old):
        old = {"class_path": old}
    return merged(old if isinstance(old, dict) else {}, new)


def _as_class(section: Mapping[str, Any]) -> dict[str, Any]:
    """Move the arguments that stand beside a ``class_path`` into its ``init_args``."""
    frame = {k: v for k, v in section.items() if k in _CLASS_KEYS and v is not None}
    if arguments := {k: v for k, v in section.items() if k not in _CLASS_KEYS}:
        frame["init_args"] = _laid_over(frame.get("init_args"), arguments)
    return frame


def _inherited(rule: dict[str, Any], name: object) -> dict[str, Any]:
    """Return what the rule ``name`` keeps of an earlier rule section."""
    if rule.get("name") is None or rule_key(name) == rule_key(rule["name"]):
        return rule
    return {key: x for key, x in rule.items() if name and key == "gradient_alignment"}


def flattened(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Map each dotted key, as on the command line, to its value."""
    flat = {}
    for key, value in config.items():
        if isinstance(value, Mapping):
            flat.update(flattened(value, prefix if key == "init_args" else f"{prefix}{key}."))
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def is_seed(key: str) -> bool:
    """Whether runs that differ only in this key repeat one experiment."""
    return "seed" in key.rpartition(".")[2].split("_")
