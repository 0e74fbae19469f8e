"""What lies in a folder: the samples, all that is left out, and what the folders' names say.

A file is a string, its path from the root with slashes. A million ``Path`` objects would take
a gigabyte.
"""

import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

from ..findings import counted, listed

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
# Words that say nothing of their own, as in "training_set" or "TestImages".
_FILLER = (
    r"(data)?sets?|data|images?|imgs?|pics|pictures|photos|audios?|wavs?|sounds|recordings|clips"
    r"|files|splits?|dir|folder|all|raw"
)
#: "eval" is the test split, unless there is one already. Then it validates.
_ROLES = {
    "train": r"train(ing|val)?|trn|entrenamiento|treino|treinamento|apprentissage|训练集?",
    "test": r"test(s|ing)?|tst|teste|prueba|测试集?",
    "val": r"val(id(ation|ate|ating)?)?|dev(el(opment)?)?|validaci[oó]n|validierung|验证集?",
    "eval": r"eval(uation|uate)?|holdout|heldout",
    "aside": r"pred(ict(ions?)?)?|inference|unlabell?ed|unsorted|unknown|extras?|misc|samples?",
}


class FileKind(NamedTuple):
    """Images or recordings. A file is one by its suffix, or else by its first 16 bytes."""

    noun: str
    suffixes: Collection[str]
    signature: bytes = rb"(?!)"

    def includes(self, entry: os.DirEntry[str]) -> bool:
        if suffix_of(entry.name) in self.suffixes:
            # A broken link stays in, so that reading it fails by name.
            return entry.is_file() or not os.path.exists(entry)
        if _NEVER_A_SAMPLE.fullmatch(entry.name) or not entry.is_file():
            return False
        try:
            with open(entry, "rb") as stream:
                return bool(re.match(self.signature, stream.read(16), re.DOTALL))
        except OSError:
            return False


@dataclass(eq=False)
class Folder:
    """A folder's entries, sorted by kind."""

    path: Path
    #: The samples at any depth, in the order of their paths, and those directly in the folder.
    samples: list[str] = field(default_factory=list)
    files: list[str] = field(default_factory=list)
    others: list[str] = field(default_factory=list)
    hidden: list[str] = field(default_factory=list)
    folders: list["Folder"] = field(default_factory=list)

    @property
    def name(self) -> str:
        return self.path.name

    @cached_property
    def key(self) -> str:
        return class_key(self.name)

    @cached_property
    def split(self) -> "SplitName":
        return split_name(self.name)

    @property
    def is_container(self) -> bool:
        """Whether its name only says that there are files inside, as "images" does."""
        return bool(re.fullmatch(_FILLER, self.name, re.IGNORECASE))

    @cached_property
    def filled(self) -> list["Folder"]:
        """The subfolders that have samples."""
        return [each for each in self.folders if each.samples]

    @cached_property
    def inner_keys(self) -> set[str]:
        return {each.key for each in self.filled}

    @property
    def unwrapped(self) -> "Folder":
        """The first folder down from here in which the samples do not all lie in one subfolder."""
        return self.filled[0].unwrapped if len(self.filled) == 1 else self

    @property
    def has_classes(self) -> bool:
        """Whether most of its samples lie in two or more subfolders."""
        inner = self.unwrapped.filled
        return len(inner) > 1 and 2 * sum(len(x.samples) for x in inner) > len(self.samples)

    def walk(self) -> Iterator["Folder"]:
        yield self
        for each in self.folders:
            yield from each.walk()


class SplitName(NamedTuple):
    #: One of train, test, val, eval and aside, or None if the name is not that of a split.
    role: str | None
    #: The words that remain, without numbers: "seg" for seg_train, and "" for train2017.
    rest: str

    @property
    def is_plain(self) -> bool:
        return self.role is not None and not self.rest

    @property
    def is_held_out(self) -> bool:
        return self.role in ("test", "val", "eval")


def split_name(name: str) -> SplitName:
    """Find the word for a split in a folder's name.

    >>> split_name("seg_train"), split_name("ValidationSet").role, split_name("contest").role
    (SplitName(role='train', rest='seg'), 'val', None)
    """
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFC", name)).lower()
    words = re.findall(r"[^\W\d_]+", re.sub(r"(hold|held)[-_ ]out", r"\1out", spaced))
    words = [word for word in words if not re.fullmatch(_FILLER, word)]
    for role, pattern in _ROLES.items():
        rest = [word for word in words if not re.fullmatch(f"({pattern})({_FILLER})?", word)]
        if rest != words:
            return SplitName(role, " ".join(rest))
    return SplitName(None, " ".join(words))


def class_key(name: str) -> str:
    """Return what two spellings of one class have in common, as "Sea lion" and "sea_lion"."""
    return re.sub(r"[-_ ]+", " ", unicodedata.normalize("NFC", name).casefold()).strip()


def suffix_of(file: str) -> str:
    return os.path.splitext(file)[1].lower()


def scan(path: Path, kind: FileKind, prefix: str = "", above: tuple[Path, ...] = ()) -> Folder:
    """List a folder to any depth. Links are followed, unless they lead back to one ``above``."""
    folder, above = Folder(path), (*above, path.resolve())
    for entry in sorted(os.scandir(path), key=attrgetter("name")):
        name = prefix + entry.name
        if _HIDDEN.fullmatch(entry.name):
            folder.hidden.append(name)
        elif entry.is_symlink() and _is_loop(entry, above):
            folder.others.append(name)
        elif kind.includes(entry):
            folder.files.append(name)
            folder.samples.append(name)
        elif not entry.is_dir():
            folder.others.append(name)
        elif _holds_runs(inner := scan(path / entry.name, kind, f"{name}/", above)):
            folder.hidden.append(name)
        else:
            folder.folders.append(inner)
            folder.samples += inner.samples
    return folder


def _is_loop(link: os.DirEntry[str], above: tuple[Path, ...]) -> bool:
    return os.path.isdir(link) and any(x.is_relative_to(os.path.realpath(link)) for x in above)


def _holds_runs(folder: Folder) -> bool:
    """With the working directory as the root, the figures of earlier runs would become a class."""
    return any(file.endswith("/run.json") for each in folder.folders for file in each.others)


def left_out(tree: Folder, used: set[str], noun: str, reasons: Mapping[Folder, str]) -> list[str]:
    """Return sentences that name and count all that is not ``used``.

    ``reasons`` says why, for those folders where more is known than that they were not needed.
    """
    lines: list[str] = []
    groups: dict[str, list[str]] = defaultdict(list)

    def visit(folder: Folder) -> None:
        groups["in no class folder"] += [file for file in folder.files if file not in used]
        groups["hidden, or made by a program"] += folder.hidden
        for file in folder.others:
            groups[f"no {noun} that can be read ({suffix_of(file) or 'no suffix'})"].append(file)
        for each in folder.folders:
            if not used.isdisjoint(each.samples):
                visit(each)
                continue
            others = [file for inner in each.walk() for file in inner.others]
            reason = reasons.get(each, "it belongs to no class of the chosen splits")
            if not each.samples:
                suffixes = listed(sorted({suffix_of(file) or "no suffix" for file in others}))
                reason = f"it has no {noun} that can be read" + f" ({suffixes})" * bool(others)
            count = counted(len(each.samples) + len(others), "file")
            lines.append(f"Left out {each.path.relative_to(tree.path)}, with {count}: {reason}.")

    visit(tree)
    return lines + [
        f"Left out {counted(len(files), 'file')} as {reason}: {listed(files)}."
        for reason, files in groups.items()
        if files
    ]
