"""What lies in a folder: the samples, and all that is left out."""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from ..findings import counted, listed
from .names import class_key

# What operating systems and file servers leave behind. Some of it holds thumbnails.
_HIDDEN = re.compile(
    r"\..*|__MACOSX.*|__pycache__|@eaDir|[#@$]recycle(\.bin)?|System Volume Information"
    r"|lost\+found|(eh)?thumbs\.db|desktop\.ini|Icon\r|.*Zone\.Identifier",
    re.IGNORECASE,
)
# Backups and unfinished downloads begin as a sample does. Annotations are not worth opening.
_NEVER_A_SAMPLE = re.compile(
    r".*(~|\.(bak|old|orig|tmp|part|crdownload|txt|csv|json|xml|md|npy|mat))", re.IGNORECASE
)
_SIGNATURE_BYTES = 16


class FileKind(NamedTuple):
    """Images or recordings. A file is one by its suffix, or else by its first bytes."""

    noun: str
    suffixes: Collection[str]
    signature: re.Pattern[bytes]

    def includes(self, file: Path) -> bool:
        if file.suffix.lower() in self.suffixes:
            # A broken link stays in, so that reading it fails by name.
            return file.is_file() or not file.exists()
        if _NEVER_A_SAMPLE.fullmatch(file.name) or not file.is_file():
            return False
        try:
            with file.open("rb") as stream:
                return bool(self.signature.match(stream.read(_SIGNATURE_BYTES)))
        except OSError:
            return False


@dataclass(eq=False)
class Folder:
    """A folder's own entries, sorted into samples, other files, hidden entries and folders."""

    path: Path
    files: list[Path] = field(default_factory=list)
    others: list[Path] = field(default_factory=list)
    hidden: list[Path] = field(default_factory=list)
    folders: list["Folder"] = field(default_factory=list)

    @property
    def name(self) -> str:
        return self.path.name

    @cached_property
    def samples(self) -> list[Path]:
        """Those at any depth, in the order of their paths."""
        return sorted([*self.files, *(file for each in self.folders for file in each.samples)])

    @cached_property
    def filled(self) -> list["Folder"]:
        """The subfolders that have samples."""
        return [each for each in self.folders if each.samples]

    @property
    def unwrapped(self) -> "Folder":
        """The first folder down from here in which the samples do not all lie in one subfolder."""
        return self.filled[0].unwrapped if len(self.filled) == 1 else self

    @property
    def has_classes(self) -> bool:
        """Whether most of its samples lie in two or more subfolders."""
        top = self.unwrapped
        return len(top.filled) > 1 and 2 * sum(len(x.samples) for x in top.filled) > len(
            self.samples
        )

    @cached_property
    def inner_keys(self) -> set[str]:
        """The names of the subfolders that have samples, in one spelling."""
        return {class_key(each.name) for each in self.filled}

    def walk(self) -> Iterator["Folder"]:
        yield self
        for each in self.folders:
            yield from each.walk()


def scan(path: Path, kind: FileKind, above: tuple[Path, ...] = ()) -> Folder:
    """List a folder to any depth. Links are followed, unless they lead back to one ``above``."""
    folder, above = Folder(path), (*above, path.resolve())
    with os.scandir(path) as entries:
        names = sorted(entry.name for entry in entries)
    for entry in (path / name for name in names):
        if _HIDDEN.fullmatch(entry.name):
            folder.hidden.append(entry)
        elif not entry.is_dir():
            (folder.files if kind.includes(entry) else folder.others).append(entry)
        elif any(each.is_relative_to(entry.resolve()) for each in above):
            folder.others.append(entry)
        elif _holds_runs(inner := scan(entry, kind, above)):
            folder.hidden.append(entry)
        else:
            folder.folders.append(inner)
    return folder


def _holds_runs(folder: Folder) -> bool:
    """With the working directory as the root, the figures of earlier runs would become a class."""
    return any(each.path / "run.json" in each.others for each in folder.folders)


def left_out(tree: Folder, used: set[Path], noun: str, reasons: Mapping[Path, str]) -> list[str]:
    """Return sentences that name and count all that is not ``used``.

    ``reasons`` says why, for those folders where more is known than that they were not needed.
    """
    lines: list[str] = []
    groups: dict[str, list[Path]] = defaultdict(list)

    def visit(folder: Folder) -> None:
        if folder is not tree and used.isdisjoint(folder.samples):
            others = [file for each in folder.walk() for file in each.others]
            reason = reasons.get(folder.path, "it belongs to no class of the chosen splits")
            if not folder.samples:
                suffixes = sorted({file.suffix.lower() or "no suffix" for file in others})
                reason = f"it has no {noun} that can be read" + f" ({listed(suffixes)})" * any(
                    others
                )
            count = counted(len(folder.samples) + len(others), "file")
            lines.append(f"Left out {folder.path.relative_to(tree.path)}, with {count}: {reason}.")
            return
        groups["in no class folder"] += [file for file in folder.files if file not in used]
        groups["hidden, or made by a program"] += folder.hidden
        for file in folder.others:
            groups[f"no {noun} that can be read ({file.suffix.lower() or 'no suffix'})"].append(
                file
            )
        for each in folder.folders:
            visit(each)

    visit(tree)
    for reason, files in groups.items():
        if files:
            names = listed([str(file.relative_to(tree.path)) for file in files])
            lines.append(f"Left out {counted(len(files), 'file')} as {reason}: {names}.")
    return lines
