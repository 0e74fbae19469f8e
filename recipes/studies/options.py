"""From the fields of a study's ``Settings`` to its options on the command line."""

import argparse
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, get_args, get_origin, get_type_hints

# Studies list their updates, epochs or seeds in advance, and keep a result for each.
_LARGEST = {"updates": 10**6, "epochs": 10**6, "seeds": 10**4, "seed": 2**63 - 1}
# Their neurons keep a history of several refractory times, and their simulations have to end.
_LARGEST |= {"tau_ref": 10**4, "seconds": 10**7}
_LARGEST_OTHER = 10**10


def option(default: Any, help: str) -> Any:
    """A field of ``Settings``: an int, float or str, optional or not, or a Sequence of one."""
    return dataclasses.field(default=default, metadata={"help": help})


def add_options(parser: argparse.ArgumentParser, settings: Any) -> None:
    hints = get_type_hints(settings)
    for field in dataclasses.fields(settings):
        hint = hints[field.name]
        several = get_origin(hint) is Sequence
        shown = " ".join(map(str, field.default)) if several else field.default  # type: ignore[arg-type]
        kind = (get_args(hint) or (hint,))[0]
        parser.add_argument(
            "--" + field.name.replace("_", "-"),
            type=_bounded(kind, field.name) if kind in (int, float) else kind,
            nargs="+" if several else None,
            default=field.default,
            help=field.metadata.get("help", "") + ("" if shown is None else f" ({shown})"),
        )


def _bounded(kind: Callable[[str], float], name: str) -> Callable[[str], float]:
    """Parse a number, and refuse one that is far too large. The study checks all else."""
    largest = _LARGEST.get(name, _LARGEST_OTHER)

    def number(text: str) -> float:
        if abs(kind(text)) > largest:
            raise argparse.ArgumentTypeError(f"must be at most {largest:,} in size, but is {text}")
        return kind(text)

    number.__name__ = kind.__name__  # argparse names it when the text is no number.
    return number
