"""From the fields of a study's ``Settings`` to its options on the command line."""

import argparse
import dataclasses
from collections.abc import Sequence
from typing import Any, get_args, get_origin, get_type_hints


def option(default: Any, help: str) -> Any:
    """A field of ``Settings``: an int, float or str, optional or not, or a Sequence of one."""
    return dataclasses.field(default=default, metadata={"help": help})


def add_options(parser: argparse.ArgumentParser, settings: Any) -> None:
    hints = get_type_hints(settings)
    for field in dataclasses.fields(settings):
        hint = hints[field.name]
        several = get_origin(hint) is Sequence
        shown = " ".join(map(str, field.default)) if several else field.default  # type: ignore[arg-type]
        parser.add_argument(
            "--" + field.name.replace("_", "-"),
            type=(get_args(hint) or (hint,))[0],
            nargs="+" if several else None,
            default=field.default,
            help=field.metadata.get("help", "") + ("" if shown is None else f" ({shown})"),
        )
