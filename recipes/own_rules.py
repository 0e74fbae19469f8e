"""Building a rule from a name in a config: one of torchsal's, or the path of a user's class."""

import inspect
import pkgutil
from typing import Any

from torchsal import Rule, rules


def is_class_path(name: str) -> bool:
    """Whether a rule's name is a path such as ``my_module.MyRule``. ``SAL.paper`` is not."""
    return ("." in name or ":" in name) and name.lower().replace(".", "_") not in (
        *rules.RULES,
        "sal_online",
    )


def create_rule(name: str, /, **options: Any) -> Rule:
    """Build the rule that ``name`` stands for, with ``options`` as its arguments."""
    if not is_class_path(name):
        try:
            return rules.create(name, **options)
        except ValueError as error:
            if not str(error).startswith("Unknown rule"):
                raise
            raise ValueError(f"{error} Name a rule of your own as my_module.MyRule.") from error
    rule_class = _import_rule(name)
    known = constructor_arguments(rule_class)
    if unknown := [option for option in options if option not in known]:
        raise ValueError(
            f"The rule {name!r} has no option {unknown[0]!r}. Use one of: {', '.join(known)}."
        )
    return rule_class(**options)


def _import_rule(name: str) -> type[Rule]:
    try:
        found = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(
            f"The rule {name!r} cannot be imported ({error}). Write it as my_module.MyRule, with "
            "my_module.py in the working directory or on PYTHONPATH."
        ) from error
    # The name may come from a checkpoint, which must not be able to call any function it likes.
    if not (isinstance(found, type) and issubclass(found, Rule)):
        raise ValueError(f"The rule {name!r} is not a subclass of torchsal.Rule.")
    return found


def constructor_arguments(kind: type) -> list[str]:
    """List the constructor's arguments, with those that ``**options`` hands to a base class."""
    names: list[str] = []
    for each in kind.__mro__[:-1]:
        if "__init__" in vars(each):
            _, *parameters = inspect.signature(vars(each)["__init__"]).parameters.values()
            names += [x.name for x in parameters if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)]
            if not any(x.kind is x.VAR_KEYWORD for x in parameters):
                break
    return list(dict.fromkeys(names))
