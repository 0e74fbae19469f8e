"""Reading ``metrics.csv``, also after a spreadsheet has saved it again."""

import csv
import io
import re
from pathlib import Path

from ..encodings import unicode_encoding

_SEPARATORS = ",;\t"
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")


def read_cells(file: Path, whole: bool) -> list[dict[str, str]]:
    """Return each row's cells that are not empty, by column.

    Unless the file is known to be ``whole``, a last line without a line end is left out, since a
    killed run may not have finished writing it.
    """
    contents = file.read_bytes()
    text = re.sub(r"\r\n?", "\n", contents.decode(unicode_encoding(contents), "replace"))
    text = re.sub(r"\Asep=.\n", "", text if whole else text.rpartition("\n")[0])
    header = text.partition("\n")[0]
    # A fit's first column is known, so the other names may hold any of the separators.
    first = re.match(rf'"?(epoch|step)"?([{_SEPARATORS}])', header)
    separator = first[2] if first else max(_SEPARATORS, key=header.count)
    try:
        lines = list(csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"{file} is not a CSV file ({error}).") from error
    columns = [name.strip() for name in lines[0]] if lines else []
    rows = []
    for number, line in enumerate(lines[1:], start=2):
        cells = [cell.strip() for cell in line]
        if any(cells[len(columns) :]):
            raise ValueError(
                f"{file}, line {number}: there are more cells than the first line has names. "
                "The columns' names must come first, with nothing above them."
            )
        if separator != ",":
            cells = [x.replace(",", ".") if _DECIMAL_COMMA.fullmatch(x) else x for x in cells]
        if row := {key: cell for key, cell in zip(columns, cells, strict=False) if key and cell}:
            rows.append(row)
    return rows
