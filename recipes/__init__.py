"""Lightning recipes, studies and the command line of torchsal."""

import sys
from importlib.machinery import ModuleSpec
from typing import Any


class _LateMoves:
    """Asks the table of moves only for a module that is missing, since that table loads torch."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        if not name.startswith(f"{__name__}."):
            return None
        from torchsal.moves import FINDER

        return FINDER.find_spec(name)


sys.meta_path.append(_LateMoves())
