"""Check that each public class, function and method has a full Google-style docstring.

Public are the names in an ``__all__`` of the library or on the manual's API pages, with their
methods and properties. Ruff's rule D417 finds a missing entry in any ``Args`` section. This adds
what a linter of single files cannot know: which names are exported and so need that section, and
which arguments a class takes through an inherited or generated constructor.

    python .ci/check_docstrings.py
"""

import dataclasses
import importlib
import inspect
import pkgutil
import re
import sys
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parent.parent


def public_objects() -> list[Any]:
    """Return the library's exported classes and functions."""
    pages = "\n".join(page.read_text("utf-8") for page in ROOT.glob("docs/api/*.md"))
    paths = re.findall(r"^::: (torchsal\.\S+)", pages, re.MULTILINE)
    for file in sorted((ROOT / "torchsal").rglob("*.py")):
        module = ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        if "\n__all__" in file.read_text("utf-8"):
            paths += [f"{module}.{name}" for name in importlib.import_module(module).__all__]
    found = map(pkgutil.resolve_name, paths)
    return [x for x in found if (inspect.isclass(x) or inspect.isroutine(x)) and is_ours(x)]


def is_ours(definition: Any) -> bool:
    return definition.__module__.partition(".")[0] == "torchsal"


def entries(docstring: str, sections: str) -> set[str]:
    """Return the names that have an entry with some text in one of these sections."""
    bodies = re.findall(rf"^(?:{sections}):\n((?:    .*\n|\n)*)", docstring + "\n", re.MULTILINE)
    entry = r"^    \*{0,2}(\w+)(?: \(.*?\))?:(?: +|\n {8})\S"
    return set(re.findall(entry, "".join(bodies), re.MULTILINE))


def faults_of_call(
    docstring: str | None, function: Any, sections: str = "Args", skip: int = 0
) -> Iterator[str]:
    """Compare a docstring with a signature, without its first ``skip`` parameters."""
    if not docstring:
        yield "has no docstring"
        return
    docstring, signature = inspect.cleandoc(docstring), inspect.signature(function)
    documented = entries(docstring, sections)
    names = [name for name in list(signature.parameters)[skip:] if not name.startswith("_")]
    if missing := [name for name in names if name not in documented]:
        yield f"has no entry under Args for {', '.join(missing)}"
    returns = signature.return_annotation not in (None, "None", signature.empty)
    is_said = re.search(r"\A(Return|Yield)|^(Returns|Yields):$", docstring, re.MULTILINE)
    if returns and not is_said and not inspect.isclass(function):
        yield "has no Returns section, and its summary does not start with 'Return'"


def faults_of_class(cls: type) -> Iterator[tuple[Any, str]]:
    has_fields = dataclasses.is_dataclass(cls) or issubclass(cls, tuple)
    # A dataclass or a named tuple without a docstring gets its signature as one.
    docstring = None if (cls.__doc__ or "").startswith(f"{cls.__name__}(") else cls.__doc__
    is_own = inspect.isfunction(cls.__init__) and is_ours(cls.__init__)
    called = cls if has_fields or is_own else lambda: None
    for fault in faults_of_call(docstring, called, "Args|Attributes" if has_fields else "Args"):
        yield cls, fault

    for name in (name for name in dir(cls) if not name.startswith("_")):
        owners = [each for each in cls.__mro__ if name in vars(each)]
        if not owners or not is_ours(owners[0]):
            continue
        member = vars(owners[0])[name]
        # An override may rely on the docstring of the method that it overrides.
        docstrings = (vars(each)[name].__doc__ for each in owners if is_ours(each))
        docstring = next(filter(None, docstrings), None)
        if not docstring and name != "forward" and not all(map(is_ours, owners)):
            continue  # This is a hook of torch or Lightning, whose manual describes it.
        if isinstance(member, property | cached_property):
            getter = member.fget if isinstance(member, property) else member.func
            yield from [] if docstring else [(getter, "has no docstring")]
        elif inspect.isfunction(function := getattr(member, "__func__", member)):
            skip = 0 if isinstance(member, staticmethod) else 1
            yield from ((function, x) for x in faults_of_call(docstring, function, skip=skip))


def faults_of(definition: Any) -> list[str]:
    """Return a line for each fault of a class, with its methods, or of a function."""
    if inspect.isclass(definition):
        faults = list(faults_of_class(definition))
    else:
        faults = [(definition, x) for x in faults_of_call(definition.__doc__, definition)]
    return [f"{each.__module__}: {each.__qualname__} {fault}" for each, fault in faults]


if __name__ == "__main__":
    definitions = set(public_objects())
    lines = sorted({line for each in definitions for line in faults_of(each)})
    print(*lines, f"{len(lines)} faults in {len(definitions)} public names.", sep="\n")
    sys.exit(bool(lines))
