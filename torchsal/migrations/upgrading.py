"""The two means of a migration: a name at an old path, and an upgrade of an old state."""

import functools
import importlib
import pkgutil
import sys
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

State = dict[str, Any]
Upgrade = Callable[[Any, Any], Any]


def provide(paths: Mapping[str, object]) -> None:
    """Let pickle find something at each old path: an object, or whatever a present path names."""
    for path, present in paths.items():
        module, _, name = path.rpartition(".")
        found = pkgutil.resolve_name(present) if isinstance(present, str) else present
        setattr(_module(module), name, found)


def _module(name: str) -> ModuleType:
    """Import a module, or make an empty one if it no longer exists."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        _module(name.rpartition(".")[0])
        return sys.modules.setdefault(name, ModuleType(name))


def upgrades(cls: type, method: str = "__setstate__") -> Callable[[Upgrade], Upgrade]:
    """Pass the state that ``cls.method`` receives through the decorated ``upgrade(self, state)``.

    The upgrade sits on the present class, and not on a stand-in at the old path, since a pickle
    may name a user's subclass. So it also sees present states, as in every ``deepcopy``, and has
    to return those unchanged.
    """

    def install(upgrade: Upgrade) -> Upgrade:
        own = cls.__dict__.get(method)

        def load(self: Any, state: Any, *args: Any, **kwargs: Any) -> Any:
            state = upgrade(self, state)
            if own is not None:
                return own(self, state, *args, **kwargs)
            if inherited := getattr(super(cls, self), method, None):
                return inherited(state, *args, **kwargs)
            return self.__dict__.update(state)  # What pickle does without a __setstate__.

        setattr(cls, method, load if own is None else functools.wraps(own)(load))
        return upgrade

    return install
