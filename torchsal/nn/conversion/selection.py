"""The ``include`` and ``exclude`` arguments of ``convert``."""

from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import TypeAlias

from torch import nn

from torchsal.compat import own_parameters

Pattern: TypeAlias = str | type[nn.Module] | nn.Module
Patterns: TypeAlias = Pattern | Iterable[Pattern] | None


def excluded(model: nn.Module, exclude: Patterns) -> set[nn.Module]:
    """Return the modules that are in, or inside, an excluded module."""
    return set() if exclude is None else _matches(model, "exclude", exclude)


def select(model: nn.Module, include: Patterns, exclude: Patterns) -> set[nn.Module]:
    """Return the modules that are in, or inside, an included module and in no excluded one."""
    chosen = set(model.modules()) if include is None else _matches(model, "include", include)
    chosen -= excluded(model, exclude)
    for name, module in model.named_modules():
        is_attention = isinstance(module, nn.MultiheadAttention)
        if is_attention and (module in chosen) != (module.out_proj in chosen):
            raise ValueError(
                f"The attention {name or 'layer'!r} is converted as a whole, but include or "
                "exclude separates it from its out_proj. Name the attention itself."
            )
    return chosen


def _matches(model: nn.Module, argument: str, patterns: Patterns) -> set[nn.Module]:
    if isinstance(patterns, str | nn.Module) or not isinstance(patterns, Iterable):
        patterns = [patterns]  # type: ignore[list-item]
    named = list(model.named_modules(remove_duplicate=False))
    inner = {module.out_proj for _, module in named if isinstance(module, nn.MultiheadAttention)}
    matches: set[nn.Module] = set()
    for pattern in patterns:
        if isinstance(pattern, str):
            found = [m for name, m in named if name == pattern or fnmatchcase(name, pattern)]
        elif isinstance(pattern, type):
            found = [m for _, m in named if isinstance(m, pattern) and m not in inner]
        elif isinstance(pattern, nn.Module):
            found = [m for _, m in named if m is pattern]
        else:
            raise TypeError(
                f"{argument} takes names, patterns such as 'features.*', module classes or "
                f"modules, but got {type(pattern).__name__}."
            )
        if not found:
            names = [name for name, module in named if name and own_parameters(module)]
            raise ValueError(
                f"{argument}={pattern!r} matches no module, so nothing was converted. Names are "
                f"those of model.named_modules(), such as {names[:8]}."
            )
        matches.update(inside for module in found for inside in module.modules())
    return matches
