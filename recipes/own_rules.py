"""Building a rule from a name in a config: one of torchsal's, or the path of a user's class."""

import dataclasses
import inspect
import json
import pkgutil
from collections.abc import Callable, Mapping
from typing import Any

import yaml

from torchsal import OnlineSAL, Rule, rules

from .class_paths import OWN_CLASSES, public_path

_BUILT_IN: dict[str, Callable[..., Rule]] = rules.RULES | {"sal_online": OnlineSAL}


def is_class_path(name: str) -> bool:
    """Whether a rule's name is a path such as ``my_module.MyRule``. ``SAL.paper`` is not."""
    return ("." in name or ":" in name) and name.lower().replace(".", "_") not in _BUILT_IN


def rule_key(name: object) -> str:
    """Return one form for all spellings of a rule's name."""
    name = str(name)
    return public_path(name) if is_class_path(name) else "".join(filter(str.isalnum, name.lower()))


def rule_factory(name: str) -> Callable[..., Rule]:
    """Return the class that a rule's name stands for. A path is imported."""
    if is_class_path(name):
        return _import_rule(name)
    for known, factory in _BUILT_IN.items():
        if rule_key(known) == rule_key(name):
            return factory
    raise ValueError(
        f"Unknown rule {name!r}. Use one of: {', '.join(_BUILT_IN)}. Name a rule of your own as "
        "my_module.MyRule."
    )


def create_rule(name: str, /, **options: Any) -> Rule:
    """Build the rule that ``name`` stands for, with ``options`` as its arguments."""
    factory = rule_factory(name)
    known = constructor_arguments(factory)
    if unknown := [option for option in options if option not in known]:
        raise ValueError(
            f"The rule {name!r} has no option {unknown[0]!r}. Use one of: {', '.join(known)}."
        )
    return factory(**options)


def with_defaults(section: Mapping[str, Any]) -> dict[str, Any]:
    """Return a config's rule section with all the options that it leaves at their defaults."""
    options = plain_defaults(rule_factory(section["name"])) | (section.get("options") or {})
    return {**section, "options": options}


def plain_defaults(factory: Callable[..., Any]) -> dict[str, Any]:
    """Return those defaults of a constructor that a config can hold, in that form."""
    defaults = {}
    for name, parameter in inspect.signature(factory).parameters.items():
        value, path = parameter.default, f"torchsal.{type(parameter.default).__name__}"
        if path in OWN_CLASSES and dataclasses.is_dataclass(value) and not isinstance(value, type):
            value = {"class_path": path, "init_args": dataclasses.asdict(value)}
        if _survives_a_config(value):
            defaults[name] = value
    return defaults


def _survives_a_config(value: Any) -> bool:
    """A tuple would come back as a list, and the text "off" as False."""
    try:
        if isinstance(value, str):
            return repr(yaml.safe_load(value)) == repr(value)
        return repr(json.loads(json.dumps(value, allow_nan=False))) == repr(value)
    except (TypeError, ValueError, yaml.YAMLError):
        return False


def _import_rule(name: str) -> type[Rule]:
    try:
        found = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(
            f"The rule {name!r} cannot be imported ({error}). Write it as my_module.MyRule, with "
            "my_module.py in the working directory or on PYTHONPATH."
        ) from error
    if not (isinstance(found, type) and issubclass(found, Rule)):
        raise ValueError(f"The rule {name!r} is not a subclass of torchsal.Rule.")
    return found


def constructor_arguments(factory: Callable[..., Any]) -> list[str]:
    """List the constructor's arguments, with those that ``**options`` hands to a base class."""
    names: list[str] = []
    for each in factory.__mro__[:-1] if isinstance(factory, type) else [factory]:
        parameters = inspect.signature(each).parameters.values()
        names += [x.name for x in parameters if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)]
        if not any(x.kind is x.VAR_KEYWORD for x in parameters):
            break
    return list(dict.fromkeys(names))
