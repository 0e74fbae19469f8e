"""``metrics.csv``: safe to open in a spreadsheet, and readable after one has saved it again."""

import csv
import io
import itertools
import json
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from .files import explaining_full_disk, write_text

Row = dict[str, float | str]

_SEPARATORS = ",;\t"
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")
# The apostrophe itself is escaped too, so that a cell can always be read back.
_FORMULA = re.compile(r"'* *[=+\-@\t\r\n]")


def as_cell(value: Any) -> Any:
    """Put an apostrophe before a text that a spreadsheet would take for a formula."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def append_rows(file: Path, rows: Sequence[Mapping[str, float | str]]) -> None:
    """Add rows to the file, which is written anew if they bring new columns."""
    columns: list[str] = []
    with suppress(FileNotFoundError), file.open(encoding="utf-8", newline="") as stream:
        columns = [_text(name) for name in next(csv.reader(stream), [])]
    needed = list(dict.fromkeys(itertools.chain(columns, *rows)))
    writer = csv.writer(text := io.StringIO())
    if needed != columns:
        writer.writerow(map(as_cell, needed))
        rows = [*read_rows(file, is_whole=False), *rows]
    writer.writerows([as_cell(row.get(name)) for name in needed] for row in rows)
    if needed != columns:
        write_text(file, text.getvalue())
    elif rows:
        with explaining_full_disk(file), file.open("ab") as stream:
            stream.write(text.getvalue().encode())


def read_rows(file: Path, is_whole: bool) -> list[Row]:
    """Return each row's cells that are not empty, by column.

    Unless the file ``is_whole``, a last line without a line end is left out, since a killed run may
    not have finished writing it.
    """
    contents = file.read_bytes() if file.exists() else b""
    text = re.sub(r"\r\n?", "\n", contents.decode(json.detect_encoding(contents), "replace"))
    text = re.sub(r"\Asep=.\n", "", text if is_whole else text.rpartition("\n")[0])
    header = text.partition("\n")[0]
    # A fit's first column is known, so the other names may hold any of the separators.
    first = re.match(rf'"?(epoch|step)"?([{_SEPARATORS}])', header)
    separator = first[2] if first else max(_SEPARATORS, key=header.count)
    try:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        columns, *lines = [[cell.strip() for cell in line] for line in reader] or [[]]
    except csv.Error as error:
        raise ValueError(f"{file} is not a CSV file ({error}).") from error
    rows = []
    for number, cells in enumerate(lines, start=2):
        if any(cells[len(columns) :]):
            raise ValueError(
                f"{file}, line {number}: there are more cells than the first line has names. "
                "The columns' names must come first, with nothing above them."
            )
        pairs = zip(columns, cells, strict=False)
        rows.append({_text(key): _value(cell, separator) for key, cell in pairs if key and cell})
    return list(filter(None, rows))


def _text(cell: str) -> str:
    return cell.removeprefix("'") if _FORMULA.match(cell) else cell


def _value(cell: str, separator: str) -> float | str:
    if separator != "," and _DECIMAL_COMMA.fullmatch(cell):
        cell = cell.replace(",", ".")
    for number in int, float:
        with suppress(ValueError):
            return number(cell)
    return _text(cell)
