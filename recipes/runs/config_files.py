"""Finding and reading YAML configs, however an editor saved them."""

import difflib
import re
from collections.abc import Iterable, Mapping
from importlib import resources
from pathlib import Path
from typing import Any

import yaml

from ..class_paths import with_public_paths
from ..encodings import unicode_encoding
from ..migrations import upgraded_config
from ..own_rules import rule_key
from .folder import CONFIG, Run
from .limits import DEEPEST, MOST_CHARACTERS, TooLargeError, check_size

SHIPPED = Path(str(resources.files("torchsal_recipes.configs"))).resolve()

_CLASS_PATH = re.compile(r"[\w.]+\.(?!ya?ml$|json$)\w+")
_CLASS_KEYS = ("class_path", "init_args", "dict_kwargs")


class _Loader(yaml.SafeLoader):
    """Reads 1e-3 as a number and 010 as ten, and refuses a repeated or empty key."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                continue
            if key.value in seen:
                problem = f"the key {key.value!r} is given twice"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            # A section whose lines are commented out would otherwise erase the inherited one.
            if value.tag.endswith(":null") and not value.value:
                problem = f"{key.value!r} has no value. Give it one, write null, or remove the line"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            seen.add(key.value)
        return super().construct_mapping(node, deep)


def _integer(loader: _Loader, node: Any) -> int:
    decimal = re.fullmatch(r"[-+]?\d+", node.value)
    return int(node.value) if decimal else loader.construct_yaml_int(node)


_Loader.add_constructor("tag:yaml.org,2002:int", _integer)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda _, node: node.value)
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float",
    re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"),
    list("-+.0123456789"),
)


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
    close = difflib.get_close_matches(wanted, names, n=1, cutoff=0.8)
    hint = f"Did you mean {close[0]}? " if close else ""
    raise FileNotFoundError(
        f"There is no config {name!r}. {hint}Give a YAML file, or one of: {', '.join(names)}."
    )


def config_name(name: str) -> str:
    """What runs of a config are called: its shipped name, its run's name, or its file's stem."""
    path = find_config(name).resolve()
    if path.is_relative_to(SHIPPED):
        return path.relative_to(SHIPPED).with_suffix("").as_posix()
    if (path.parent / "run.json").exists():
        return Run(path.parent).about["name"]
    return path.stem


def is_seed(key: str) -> bool:
    """Whether runs that differ only in this key repeat one experiment."""
    return "seed" in key.rpartition(".")[2].split("_")


def parse_value(text: str) -> Any:
    """Read a word of the command line as a config file would. What is not YAML stays text."""
    try:
        return _load(text, f"The value {text[:40]!r}")
    except yaml.YAMLError:
        return text


def read_config(name: str) -> dict[str, Any]:
    """Read a config, on top of the one that its ``extends`` key names."""
    return _read(find_config(name), ())


def read_run_config(run: Run) -> dict[str, Any]:
    """Read a run's config.yaml as data: it cannot extend another file."""
    return with_public_paths(_parse(run.path / CONFIG))


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Merge nested mappings. A section that names another class replaces the old."""
    old, new = (with_public_paths(x.get("class_path"), "class_path") for x in (base, changes))
    if old and "class_path" in changes and new != old:
        return dict(changes)
    result = dict(base)
    for key, value in changes.items():
        both = isinstance(value, dict) and isinstance(base.get(key), dict)
        merge = merged_rule if key == "rule" else merged
        result[key] = merge(base[key], value) if both else value
    return result


def merged_layers(layers: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
    """Lay each config over those before it."""
    config: dict[str, Any] = {}
    for layer in layers:
        config = merged(config, layer)
    return config


def merged_rule(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Merge rule sections. Another rule starts afresh: in all layers, on its own schedule."""
    name = changes.get("name", base.get("name"))
    if name is None and "name" in changes:
        return dict(changes)
    if base.get("name") is not None and rule_key(name) != rule_key(base["name"]):
        base = {key: value for key, value in base.items() if key == "gradient_alignment"}
    return merged(base, changes)


def rule_section(value: Any) -> Any:
    """Spell out ``rule: kp``, and a rule that is written like a model, with a ``class_path``."""
    if isinstance(value, str):
        return {"name": value}
    if value is None:
        return None
    if not isinstance(value, dict):
        raise ValueError(f"rule must be a name, a section with a name, or null, but is {value!r}.")
    synonyms = {"class_path": "name", "init_args": "options"}
    return {synonyms.get(key, key): each for key, each in value.items()}


def flattened(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Map each dotted key, as on the command line, to its value."""
    flat = {}
    for key, value in config.items():
        if isinstance(value, Mapping):
            flat.update(flattened(value, prefix if key == "init_args" else f"{prefix}{key}."))
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def _read(path: Path, children: tuple[Path, ...]) -> dict[str, Any]:
    if path.resolve() in children:
        raise ValueError(f"{path} extends itself. Remove one of the `extends` keys.")
    if len(children) > DEEPEST:
        raise ValueError(f"{children[0]} extends more than {DEEPEST} other files in a row.")
    config = _parse(path)
    base = config.pop("extends", None)
    if base is None:
        return config
    base_path = find_config(str(base), path.parent)
    return merged(_read(base_path, (*children, path.resolve())), config)


def spelled_out(short: Mapping[str, Any]) -> dict[str, Any]:
    """Let a file say ``model.lr``, or ``lr`` right under ``model``, as the command line does."""
    config: dict[str, Any] = {}
    for dotted, value in short.items():
        section, *inner = str(dotted).split(".")
        if len(inner) > DEEPEST:
            raise TooLargeError(f"The key {dotted[:40]!r}")
        for key in reversed(inner):
            value = {key: value}
        if section in ("model", "data") and isinstance(value, str) and _CLASS_PATH.fullmatch(value):
            value = {"class_path": value}
        elif section in ("model", "data") and isinstance(value, dict):
            frame = {k: v for k, v in value.items() if k in _CLASS_KEYS and v is not None}
            arguments = {k: v for k, v in value.items() if k not in _CLASS_KEYS}
            value = merged(frame, {"init_args": arguments}) if arguments else frame
        elif section == "rule":
            value = rule_section(value)
        config = merged(config, {section: value})
    return config


def _load(text: str, source: object) -> Any:
    """Measure the nodes before anything is built of them, since a merge key copies its aliases."""
    if len(text) > MOST_CHARACTERS:
        raise TooLargeError(source)
    loader = _Loader(text)
    try:
        node = loader.get_single_node()
    except RecursionError:
        raise TooLargeError(source) from None
    check_size(node, source)
    check_size(value := node and loader.construct_document(node), source)
    return value


def _parse(path: Path) -> dict[str, Any]:
    try:
        config = _load(_text(path), path)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else "?"
        problem = "indent with spaces, not tabs" if "'\\t'" in str(error.problem) else error.problem
        raise ValueError(f"{path}, line {line}: {problem}.") from error
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not a YAML text file: {error}") from error
    if not isinstance(config, dict):
        found = "is empty" if config is None else "has no `key: value` lines"
        raise ValueError(f"{path} {found}. A config can start with `extends: symmnet/sal`.")
    is_stored = path.name == CONFIG and (path.parent / "run.json").exists()
    config = spelled_out(config)
    return upgraded_config(config, Run(path.parent).about) if is_stored else config


def _text(path: Path) -> str:
    with path.open("rb") as stream:
        contents = stream.read(4 * MOST_CHARACTERS + 1)
    if len(contents) > 4 * MOST_CHARACTERS:
        raise TooLargeError(path)
    encoding = unicode_encoding(contents)
    try:
        text = contents.decode(encoding)
    except UnicodeDecodeError as error:
        line = contents.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{path}, line {line}: the text is neither UTF-8 nor UTF-16. Save it as UTF-8."
        ) from error
    # Text copied from a web page brings no-break spaces, which YAML would take as part of a key.
    return "\n".join(line.rstrip() for line in text.replace("\xa0", " ").splitlines()) + "\n"
