"""Recordings that are labelled by their names, as in the Free Spoken Digit Dataset."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import PurePosixPath

from ..findings import listed
from ..folders.layout import Labelled, Layout, LayoutError
from ..folders.structure import split_folders
from ..folders.tree import Folder
from ..formats import CLASSES

_NAME = re.compile(r"(?P<digit>\d)_.+_(?P<take>\d+)")
_TEST_TAKES = 5
_DIGITS = [str(digit) for digit in range(CLASSES)]


def digit_layout(tree: Folder, insist: bool, validate: bool) -> Layout | None:
    """Read the labels from names of the form digit_speaker_take.

    Args:
        tree: what the folder holds.
        insist: do so even if the subfolders look like classes.
        validate: use a validation folder beside the test folder, if there is one.

    Returns:
        The layout, or None if the files have other names or their folders are the classes.

    Raises:
        LayoutError: if a file has no label, a split is empty, or names and folders disagree.
    """
    unnamed = [file for file in tree.samples if not _NAME.fullmatch(_stem(file))]
    if not insist and 2 * len(unnamed) >= len(tree.samples):
        return None
    if unnamed:
        raise LayoutError(
            f"{tree.path / unnamed[0]} has no label. Name it digit_speaker_take, as 7_theo_12.wav. "
            "If the folders are the classes, add --data.layout classes."
        )
    parts = split_folders(tree.unwrapped)
    by_folder: dict[str, list[str]] = defaultdict(list)
    for parent in parts.values() or [tree]:
        for each in parent.unwrapped.filled:
            by_folder[each.name] += each.samples
    digits = {name: {_digit(file) for file in files} for name, files in by_folder.items()}
    if not validate:
        parts.pop("val", None)
    splits = {role: part.samples for role, part in parts.items()} or _by_take(tree.samples)
    names, notes = _DIGITS, ["The first character of each file's name is its class."]
    if digits and not insist:
        has_digit_each = all(len(each) == 1 for each in digits.values())
        if has_digit_each and (len(_union(digits)) == 1 or not all(splits.values())):
            return None
        if not has_digit_each:
            _refuse_disagreement(tree, by_folder, digits)
            notes.append("To take the folders as the classes, add --data.layout classes.")
    if not all(splits.values()):
        raise LayoutError(
            f"{tree.path} has no recording for {'testing' if splits['train'] else 'training'}. "
            f"Takes 0 to {_TEST_TAKES - 1} are the test split, and later ones train."
        )
    labelled = {role: _labelled(files) for role, files in splits.items()}
    used = {file for files in splits.values() for file in files}
    if not insist and (own := _own_classes(digits, {_digit(file) for file in used})):
        names, notes = list(own.values()), []
        labelled = {k: [(x, list(own).index(y)) for x, y in v] for k, v in labelled.items()}
    notes += [f"The {role} split is the folder {part.name}." for role, part in parts.items()]
    notes += [] if parts else [f"Takes 0 to {_TEST_TAKES - 1} test."]
    return Layout.of(tree, "recording", names, labelled, notes, {})


def _stem(file: str) -> str:
    return PurePosixPath(file).stem


def _digit(file: str) -> int:
    return int(_stem(file)[0])


def _by_take(files: Iterable[str]) -> dict[str, list[str]]:
    splits: dict[str, list[str]] = {"train": [], "test": []}
    for file in files:
        take = int(_stem(file).rpartition("_")[2])
        splits["test" if take < _TEST_TAKES else "train"].append(file)
    return splits


def _labelled(files: Iterable[str]) -> Labelled:
    """The order depends on neither a file's format nor its folder."""
    ordered = sorted(files, key=lambda file: (_stem(file).lower(), file.split("/")))
    return [(file, _digit(file)) for file in ordered]


def _union(digits: Mapping[str, set[int]]) -> set[int]:
    return set().union(*digits.values())


def _own_classes(digits: Mapping[str, set[int]], found: set[int]) -> dict[int, str]:
    """Return each digit's folder, if a few digits stand for classes with names of their own."""
    own = {min(each): name for name, each in digits.items() if len(each) == 1}
    is_one_to_one = len(own) == len(digits) and own.keys() == found
    is_renamed = any(name != str(digit) for digit, name in own.items())
    return dict(sorted(own.items())) if is_one_to_one and is_renamed and len(own) < CLASSES else {}


def _refuse_disagreement(
    tree: Folder, files: Mapping[str, list[str]], digits: Mapping[str, set[int]]
) -> None:
    """Folders of speakers or sessions each have files of their own, and share the digits."""
    stems = [set(map(_stem, each)) for each in files.values()]
    repeats_names = sum(map(len, stems)) > len(set().union(*stems))
    sorts_digits = sum(map(len, digits.values())) == len(_union(digits))
    if repeats_names or sorts_digits:
        raise LayoutError(
            f"{tree.path} is ambiguous: the classes may be the folders {listed(list(files))}, or "
            "the digits that the files' names begin with. Choose with --data.layout classes or "
            "--data.layout names."
        )
