"""Keeping a name that a user chose from being run as a formula, or typeset as mathematics."""

import re
from typing import Any

# The mark itself is escaped too, so that a cell can always be read back.
_FORMULA = re.compile(r"'* *[=+\-@\t\r\n]")


def as_cell(value: Any) -> Any:
    """Put an apostrophe before a text that a spreadsheet would take for a formula."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def from_cell(cell: str) -> str:
    return cell.removeprefix("'") if _FORMULA.match(cell) else cell


def as_label(name: str) -> str:
    """Return a name in the form that Matplotlib shows as it is, and of a length that fits."""
    name = name if len(name) <= 60 else f"{name[:35]}…{name[-24:]}"
    # A legend would leave out a label that starts with an underscore.
    return " " * name.startswith("_") + name.replace("$", r"\$")
