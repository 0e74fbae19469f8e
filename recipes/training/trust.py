"""The gate between a stored config and the parser, which imports and builds whatever it is given.

The parser finds a class in more places than ``class_path``. Depending on an argument's type, it
takes a text for an import path, for the short name of a class, or for more YAML. So the gate lets
only known things through: torchsal's own classes, numbers, single words, and free text in the few
arguments that are nothing but text. Nothing is imported in order to decide.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from ..class_paths import OWN_CLASSES
from ..own_rules import is_class_path
from ..runs.config_files import flattened

_SECTIONS = "seed_everything", "model", "data", "rule", "substrate"
#: These say where a run's output goes, and are left out. The second group stays under trust.
_DESTINATIONS = "ckpt_path", "wandb", "trainer.default_root_dir"
_REPORTERS = "trainer.logger", "trainer.profiler", "trainer.model_registry"
#: The parser builds a class from anything that stands here.
_CLASSES = "model", "data", "trainer.callbacks", "trainer.plugins"
_FREE_TEXT = re.compile(r"data\.root|model\.patterns|(rule|trainer\.callbacks)\.(include|exclude)")
# Without a dot it is no import path, and without brackets or a colon it is no YAML mapping.
_WORD_OR_NUMBER = re.compile(r"[\w ,+-]*|[-+]?\.?\d[\d.:eE+-]*")
# With a colon, timm would fetch the architecture from a hub or a folder.
_ARCHITECTURE = re.compile(r"(torchvision|timm)/[\w.-]+")
_KEY = re.compile(r"(?!dict_kwargs$)[A-Za-z]\w*")


def admitted(
    stored: Mapping[str, Any], trust_code: bool, given: Collection[str] = ()
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return what may be used of a stored config, and the parts that the user's own replace.

    ``given`` are the dotted keys that the user has set. A part that needs trust is refused, unless
    one of them names that part's class. The user's config then stands in for all of the part.
    """
    kept: dict[str, Any] = {"trainer": {}}
    replaced = {}
    for part, value in _parts(stored):
        key = part.removeprefix("trainer.")
        section = kept if key == part else kept["trainer"]
        if part in _DESTINATIONS or (part in _REPORTERS and not trust_code):
            continue
        if trust_code:
            section[key] = value
        elif (objection := next(_objections_to_part(part, value), None)) is None:
            section[key] = _without_download(value)
        elif {part, f"{part}+", f"{part}.class_path", f"{part}.name"}.isdisjoint(given):
            raise _refusal(f"The stored run names {objection}")
        else:
            replaced[part] = value
    return kept, replaced


def refuse_differences(
    replaced: Mapping[str, Any], settings: Mapping[str, Any], given: Collection[str]
) -> None:
    """Refuse to lose a stored setting of a replaced part, unless the user has set another."""
    now = flattened(settings)
    for key, value in flattened(replaced).items():
        is_given = any(f"{key}.".startswith(f"{each}.") for each in given)
        if not is_given and now.get(key, value) != value:
            raise _refusal(
                f"The stored run has {key}={value!r:.200}, which your own config does not, and "
                "which belongs to a class that is not torchsal's"
            )


def _refusal(cause: str) -> ValueError:
    return ValueError(
        f"{cause}. Using that could run any code. If you trust the run, add --trust-code, or in "
        "Python trust_code=True."
    )


def _parts(config: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield the sections, but each of the trainer's options on its own."""
    for key, value in config.items():
        if key == "trainer" and isinstance(value, dict):
            yield from ((f"trainer.{name}", each) for name, each in value.items())
        else:
            yield str(key), value


def _objections_to_part(part: str, value: Any) -> Iterator[str]:
    section, _, option = part.partition(".")
    items = [each for each in (value if isinstance(value, list) else [value]) if each is not None]
    if not (part in _SECTIONS or (section == "trainer" and _KEY.fullmatch(option))):
        yield f"the section {part!r:.200}, which is not torchsal's"
    elif part in _CLASSES:
        for each in items:
            if not isinstance(each, dict) or "class_path" not in each:
                yield f"the class {each!r:.200} in {part}, which is not torchsal's"
    elif part == "rule" and items and not isinstance(value, dict):
        yield f"the rule {value!r:.200}, which is not torchsal's"
    yield from _objections(part, value)


def _objections(key: str, value: Any) -> Iterator[str]:
    if isinstance(value, list | tuple):
        for each in value:
            yield from _objections(key, each)
    elif isinstance(value, dict):
        # The class comes first, since it is what the user has to judge.
        for name, each in sorted(value.items(), key=lambda item: item[0] != "class_path"):
            if not (isinstance(name, str) and _KEY.fullmatch(name)):
                yield f"the key {name!r:.200} in {key}, which is not torchsal's"
            elif name == "class_path" or (key, name) == ("rule", "name"):
                is_name = name == "name" and not is_class_path(str(each))
                if not is_name and str(each) not in OWN_CLASSES:
                    yield f"the class {each!s:.200} in {key}, which is not torchsal's"
            else:
                yield from _objections(key if name == "init_args" else f"{key}.{name}", each)
    elif isinstance(value, str) and not _is_only_text(key, value):
        yield f"{value!r:.200} in {key}, which may be a class or function that is not torchsal's"


def _is_only_text(key: str, text: str) -> bool:
    is_architecture = key == "model.architecture" and _ARCHITECTURE.fullmatch(text)
    return bool(is_architecture or _FREE_TEXT.fullmatch(key) or _WORD_OR_NUMBER.fullmatch(text))


def _without_download(section: Any) -> Any:
    """Downloading into ``root`` would write to a place of the stored run's choosing."""
    if not isinstance(section, dict):
        return section
    return {
        key: None if key == "download" and each is not False else _without_download(each)
        for key, each in section.items()
    }
