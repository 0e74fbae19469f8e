"""The files of each class in each split, and what is said about them."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TypeVar

from ..findings import describe

Labelled = list[tuple[Path, int]]
_Item = TypeVar("_Item")
_HASHED_BYTES = 2**16


@dataclass
class Layout:
    """Files with their labels, which index ``names``. ``val`` is empty without such a split."""

    root: Path
    names: list[str]
    train: Labelled
    test: Labelled
    val: Labelled = field(default_factory=list)
    #: Sentences on where the splits come from, and on what is left out.
    notes: list[str] = field(default_factory=list, compare=False)

    @classmethod
    def of(
        cls, root: Path, names: list[str], splits: Mapping[str, Labelled], notes: Sequence[str] = ()
    ) -> "Layout":
        return cls(root, names, splits["train"], splits["test"], splits.get("val", []), [*notes])

    @property
    def splits(self) -> Mapping[str, Labelled]:
        splits = {"train": self.train, "val": self.val, "test": self.test}
        return {name: files for name, files in splits.items() if files}

    @property
    def files(self) -> Sequence[Path]:
        return [file for split in self.splits.values() for file, _ in split]

    @property
    def counts(self) -> str:
        return " + ".join(f"{len(files):,} {name}" for name, files in self.splits.items())

    def describe(self, noun: str) -> str:
        """Return the table of classes and counts, with the notes."""
        labels = {name: [label for _, label in files] for name, files in self.splits.items()}
        return describe(f"{noun}s in {self.root}", self.names, labels, self.notes)

    @cached_property
    def digest(self) -> str:
        """A hash of each file's path from the root, size, label and split, and of some contents."""
        listing = {
            name: [(x.relative_to(self.root).as_posix(), x.stat().st_size, y) for x, y in split]
            for name, split in self.splits.items()
        }
        digest = hashlib.sha256(json.dumps(listing).encode())
        for file in survey(self.files):
            with file.open("rb") as stream:
                digest.update(stream.read(_HASHED_BYTES))
        return digest.hexdigest()


def survey(items: Sequence[_Item], most: int = 200) -> Sequence[_Item]:
    """Return up to ``most`` of the items, evenly spaced."""
    return items[:: -(-len(items) // most)]


class LayoutError(ValueError):
    """A folder has no classes, or can be read in more than one way."""
