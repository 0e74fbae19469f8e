"""The files of each class in each split, and what is said about them."""

import hashlib
import json
import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from pathlib import Path, PurePath
from typing import TypeVar

from ..findings import describe

Labelled = list[tuple[Path, int]]
_Item = TypeVar("_Item")
_HASHED_BYTES = 2**16
TEST_EVERY = 5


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
    #: Whether the owner gave no test split, so that :func:`is_test_file` chose one.
    is_split_by_name: bool = field(default=False, compare=False)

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

    @cached_property
    def marks(self) -> dict[str, set[str]]:
        """For each split, short hashes of its files' contents, which survive renaming."""
        return {name: {_mark(file) for file, _ in split} for name, split in self.splits.items()}

    def split_by_position(self) -> "Layout":
        """Return the layout in which every fifth file of each class tests, in paths' order."""
        ordered = sorted([*self.train, *self.test], key=lambda each: each[::-1])
        classes = (list(files) for _, files in groupby(ordered, key=lambda each: each[1]))
        test = [each for files in classes for each in files[TEST_EVERY - 1 :: TEST_EVERY]]
        tested = set(test)
        return replace(self, train=[each for each in ordered if each not in tested], test=test)


def is_test_file(path: PurePath) -> bool:
    """Choose one file in five by its path within its class alone, so that no other file moves it.

    A hash alone would leave a small class's share to chance. So files that differ only in a last
    number form groups of five, such as 10 to 14, and the hash chooses one of each group. Of
    bare numbers, 4 stands for the first group, so that five files from 0 or 1 on always have one.
    """
    name = unicodedata.normalize("NFC", path.with_suffix("").as_posix())
    if not (numbered := re.fullmatch(r"(.*?)(\d+)(\D*)", name, re.DOTALL)):
        return _one_of_five(name) == 0
    group, place = divmod(int(numbered[2]), TEST_EVERY)
    if group == 0 and name.isdecimal():
        return place == TEST_EVERY - 1
    return place == _one_of_five(f"{numbered[1]}{group}{numbered[3]}")


def _one_of_five(text: str) -> int:
    return int.from_bytes(hashlib.sha256(os.fsencode(text)).digest()) % TEST_EVERY


def _mark(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()[:16]


def survey(items: Sequence[_Item], most: int = 200) -> Sequence[_Item]:
    """Return up to ``most`` of the items, evenly spaced."""
    return items[:: -(-len(items) // most)]


class LayoutError(ValueError):
    """A folder has no classes, or can be read in more than one way."""
