"""The files of each class in each split, and the hashes by which they are known again."""

import hashlib
import json
import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TypeVar

import numpy as np

from torchsal import progress

from ..findings import describe
from .tree import Folder, left_out

#: Files, as paths from the root, each with its label.
Labelled = list[tuple[str, int]]
_Item = TypeVar("_Item")
_TEST_EVERY = 5
_HASHED_BYTES = 2**16


class LayoutError(ValueError):
    """A folder has no classes, or can be read in more than one way."""


@dataclass
class Layout:
    """The splits train, test and perhaps val. Their labels index ``names``."""

    root: Path
    names: list[str]
    splits: dict[str, Labelled]
    #: Sentences on where the splits come from, and on what is left out.
    notes: list[str]
    #: The samples that are in no split.
    unused: list[str]

    @classmethod
    def of(
        cls,
        tree: Folder,
        noun: str,
        names: list[str],
        splits: Mapping[str, Labelled],
        notes: Sequence[str],
        reasons: Mapping[Folder, str],
    ) -> "Layout":
        """Put the splits in order, and add notes on all that they leave out of ``tree``."""
        ordered = {role: splits[role] for role in ("train", "val", "test") if splits.get(role)}
        used = {file for split in ordered.values() for file, _ in split}
        unused = [file for file in tree.samples if file not in used]
        notes = [*notes, *left_out(tree, used, noun, reasons)]
        return cls(tree.path, names, ordered, notes, unused)

    def describe(self, noun: str) -> str:
        """Return the table of classes and counts, with the notes."""
        labels = {role: (label for _, label in files) for role, files in self.splits.items()}
        return describe(f"{noun}s in {self.root}", self.names, labels, self.notes)

    @cached_property
    def digest(self) -> str:
        """A hash of each file's path, size, label and split, and of some files' contents.

        Checkpoints hold it, so its definition must not change.
        """
        listing = {
            role: [(x, os.path.getsize(os.path.join(self.root, x)), y) for x, y in split]
            for role, split in self.splits.items()
        }
        digest = hashlib.sha256(json.dumps(listing).encode())
        for file, _ in survey([each for split in self.splits.values() for each in split], 200):
            with open(self.root / file, "rb") as stream:
                digest.update(stream.read(_HASHED_BYTES))
        return digest.hexdigest()

    def marks(self, *roles: str) -> np.ndarray:
        """Return a number for each file of these splits, which survives renaming and copying."""
        files = [file for role in roles for file, _ in self.splits.get(role, ())]
        paths = (os.path.join(self.root, file) for file in progress.over(files, "hashing files"))
        return np.fromiter(map(_mark, paths), np.int64)


def _mark(path: str) -> int:
    """Hash a file's size and its middle, since headers are alike and whole files take too long."""
    with open(path, "rb") as stream:
        size = stream.seek(0, os.SEEK_END)
        stream.seek(max(size - _HASHED_BYTES // 4, 0) // 2)
        digest = hashlib.sha256(b"%d %b" % (size, stream.read(_HASHED_BYTES // 4)))
    return int.from_bytes(digest.digest()[:8], signed=True)


def is_test_file(path: str) -> bool:
    """Choose one file in five by its path within its class alone, so that no other file moves it.

    A hash alone would leave a small class's share to chance. So files that differ only in a last
    number form groups of five, such as 10 to 14, and the hash chooses one of each group. Of
    bare numbers, 4 stands for the first group, so that five files from 0 or 1 on always have one.
    """
    name = unicodedata.normalize("NFC", os.path.splitext(path)[0])
    if not (numbered := re.fullmatch(r"(.*?)(\d+)(\D*)", name, re.DOTALL)):
        return _one_of_five(name) == 0
    group, place = divmod(int(numbered[2]), _TEST_EVERY)
    if group == 0 and name.isdecimal():
        return place == _TEST_EVERY - 1
    return place == _one_of_five(f"{numbered[1]}{group}{numbered[3]}")


def _one_of_five(text: str) -> int:
    return int.from_bytes(hashlib.sha256(os.fsencode(text)).digest()) % _TEST_EVERY


def survey(items: Sequence[_Item], most: int) -> Sequence[_Item]:
    """Return up to ``most`` of the items, evenly spaced."""
    return items[:: -(-len(items) // most)]
