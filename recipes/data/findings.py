"""What a data module prints about the data that it has found."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

_MOST_ROWS, _FIRST_ROWS = 100, 10


def describe(
    what: str, names: Sequence[str], labels: Mapping[str, Iterable[int]], notes: Sequence[str] = ()
) -> str:
    """Return a heading, a table with the count of each class in each split, and the notes.

    >>> print(describe("images", ["cat", "dog"], {"train": [0, 1, 1], "test": [0]}))
    Found 2 classes of images:
      class  train  test
      cat        1     1
      dog        2     0
      (all)      3     1
      Not in the test split: dog.
    """
    counts = {split: Counter(each) for split, each in labels.items()}
    rows = [["class", *counts]]
    rows += [[name, *(str(x[label]) for x in counts.values())] for label, name in enumerate(names)]
    if len(names) > _MOST_ROWS:
        rows[1 + _FIRST_ROWS :] = [["..."] * len(rows[0])]
    rows += [["(all)", *(str(each.total()) for each in counts.values())]]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = ["  ".join([name.ljust(first), *map(str.rjust, row, widths)]) for name, *row in rows]
    for split, each in counts.items():
        if absent := [name for label, name in enumerate(names) if not each[label]]:
            lines.append(f"Not in the {split} split: {listed(absent)}.")
    return "\n  ".join([f"Found {len(names):,} classes of {what}:", *lines, *notes])


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listed(names: Sequence[object], most: int = 5) -> str:
    """Join the first few names, and count the rest."""
    more = len(names) - most
    return ", ".join(map(str, names[:most])) + f" and {more:,} more" * (more > 0)
