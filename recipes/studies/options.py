"""From the fields of a study's ``Settings`` to its options on the command line."""

import argparse
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, get_args, get_origin, get_type_hints

# Studies list their updates, epochs or seeds in advance, and keep a result for each.
COUNT, SEEDS, SEED = (1, 10**6), (1, 10**4), (0, 2**63 - 1)
# Their neurons keep a history of several refractory times.
TAU_REF = 2, 10**4
LARGEST = 10**10


def option(
    default: Any,
    help: str,
    within: tuple[float, float] = (-LARGEST, LARGEST),
    choices: Sequence[str] | None = None,
) -> Any:
    """A field of ``Settings``: an int, float or str, optional or not, or a Sequence of one.

    A number must lie ``within`` its two bounds, and a text among the ``choices``, if there are any.
    """
    metadata = {"help": help, "within": within, "choices": choices}
    return dataclasses.field(default=default, metadata=metadata)


def add_options(parser: argparse.ArgumentParser, settings: Any) -> None:
    hints = get_type_hints(settings)
    for field in dataclasses.fields(settings):
        hint, about = hints[field.name], field.metadata or option(None, "").metadata
        several = get_origin(hint) is Sequence
        shown = " ".join(map(str, field.default)) if several else field.default  # type: ignore[arg-type]
        kind = (get_args(hint) or (hint,))[0]
        parser.add_argument(
            "--" + field.name.replace("_", "-"),
            type=_bounded(kind, *about["within"]) if kind in (int, float) else kind,
            nargs="+" if several else None,
            choices=about["choices"],
            metavar=field.name.upper(),
            default=field.default,
            help=about["help"] + ("" if shown is None else f" ({shown})"),
        )


def _bounded(kind: Callable[[str], float], low: float, high: float) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not low <= kind(text) <= high:
            raise argparse.ArgumentTypeError(f"must be from {low:,} to {high:,}, but is {text}")
        return kind(text)

    number.__name__ = kind.__name__  # argparse names it when the text is no number.
    return number
