"""Which folders are splits, and which are classes.

Names alone cannot tell, since a class may be called "train". So a folder counts as a split only if
it has a split's name and holds class folders. Where two readings remain, the layout is refused.
"""

import posixpath
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from ..findings import listed
from ..text import read_text
from .layout import Layout, LayoutError, is_test_file
from .tree import Folder, class_key, left_out

#: The files of each class, by its name.
Classes = dict[str, list[str]]
# Speech Commands lists its held-out files, and keeps long noise recordings beside its classes.
_LISTS, _NO_CLASS = ("testing_list.txt", "validation_list.txt"), "_background_noise_"
_ANNOTATIONS = re.compile(r"masks|labels|annotations|ground ?truth")
# Subfolders that sort one class by when or from whom it was collected.
_COLLECTION = re.compile(
    r"(19|20)\d\d([ .]?\d\d){0,2}"
    r"|(batch|part|session|day|subject|speaker|spk|patient|video|cam|camera|take|run) ?\d+"
)


def read_layout(tree: Folder, noun: str, as_classes: bool = False, validate: bool = True) -> Layout:
    """Find the classes and splits in a folder.

    Args:
        tree: what the folder holds.
        noun: "image" or "recording", for messages.
        as_classes: take the folders in it as the classes, whatever their names and contents.
        validate: use a validation split beside the test split, if there is one.

    Returns:
        The layout. Without a labelled split to test on, one file in five tests, by its name.

    Raises:
        LayoutError: if there are fewer than two classes, or the layout is ambiguous.
    """
    reader = _Reader(tree.path, noun)
    splits = {"train": _as_classes(tree.unwrapped.filled)} if as_classes else reader.splits(tree)
    names = sorted(splits["train"])
    if len(names) < 2:
        raise LayoutError(
            f"--data.root needs a folder of {noun}s for each of two or more classes, but "
            f"{tree.path} has {'only one' if tree.filled else 'none'}."
            + "".join(f" {note}" for note in left_out(tree, set(tree.samples), noun, {})[:3])
        )
    if not validate and "val" in splits:
        del splits["val"]
        reader.notes.append("--data.holdout takes the place of that val split.")
    if "test" not in splits:
        classes = splits["train"]
        tested = {x for name in names for x in classes[name] if is_test_file(_within(name, x))}
        splits["test"] = _take_out(classes, tested)
        reader.notes.append(f"One {noun} in five tests, chosen by its name.")
        if not (tested and any(classes.values())):
            raise LayoutError(
                f"{tree.path} has too few {noun}s to test on one in five. Add more, or sort them "
                "into folders train and test."
            )
    labelled = {
        role: [(file, label) for label, name in enumerate(names) for file in split.get(name, ())]
        for role, split in splits.items()
    }
    return Layout.of(tree, noun, names, labelled, list(dict.fromkeys(reader.notes)), reader.reasons)


def split_folders(top: Folder) -> dict[str, Folder]:
    """Return the subfolders that train, test and validate, or none unless the first two exist."""
    parts = top.unwrapped.filled
    trains = [each for each in parts if each.split.role == "train"]
    is_split = any(_are_paired(train, other) for train in trains for other in parts)
    return _roles(parts) if is_split else {}


class _Reader:
    """Collects the notes, and the reasons for leaving folders out, while it finds the splits."""

    def __init__(self, root: Path, noun: str) -> None:
        self.root, self.noun = root, noun
        self.notes: list[str] = []
        self.reasons: dict[Folder, str] = {}

    def splits(self, tree: Folder) -> dict[str, Classes]:
        top = tree.unwrapped
        folders = self._without_copies(top)
        held_out = [each for each in folders if each.split.is_held_out]
        if train := _training_folder(top, folders, held_out):
            return self._with_held_out(self._training_classes(train), held_out)
        if holders := {each: parts for each in folders if (parts := split_folders(each))}:
            return self._splits_one_level_down(top, folders, holders)
        # The classes may lie loose beside a test folder that repeats them.
        keys = {each.key for each in folders if each not in held_out}
        if repeating := [each for each in held_out if keys & each.unwrapped.inner_keys]:
            classes = _as_classes([each for each in folders if each not in repeating])
            return self._with_held_out(classes, repeating)
        if len(folders) > 1:
            _refuse_splits_as_classes(top, folders, self.noun)
            _refuse_groups_as_classes(top, folders)
            _refuse_annotations_as_classes(top, folders)
        if odd := [each for each in folders if each.split.is_plain]:
            self.notes.append(f"Read as a class, and not as a split: {_names(odd)}.")
        return self._listed_splits(top, _as_classes(folders))

    def _without_copies(self, top: Folder) -> list[Folder]:
        reasons = {x: "it repeats the folders beside it" for x in top.filled if _is_copy(x, top)}
        reasons |= {x: "it is no class" for x in top.filled if x.name == _NO_CLASS}
        self.reasons |= reasons
        return [each for each in top.filled if each not in reasons]

    def _noted_roles(self, folders: Sequence[Folder]) -> dict[str, Folder]:
        roles = _roles(folders)
        odd = {role: each for role, each in roles.items() if each.name.lower() != role}
        self.notes += [f"The {role} split is the folder {each.name}." for role, each in odd.items()]
        return roles

    def _training_classes(self, train: Folder) -> Classes:
        self._noted_roles([train])
        top = train.unwrapped
        if (parts := split_folders(top)) and parts["train"].has_classes:
            raise LayoutError(
                f"{top.path} is a training split, but has splits of its own. Give it as "
                "--data.root, or move them up."
            )
        folders = self._without_copies(top)
        _refuse_annotations_as_classes(top, folders)
        return _as_classes(folders)

    def _with_held_out(self, train: Classes, folders: Sequence[Folder]) -> dict[str, Classes]:
        found = {each: self._held_out_classes(each, train) for each in folders}
        chosen = self._noted_roles([each for each in folders if found[each]])
        return {"train": train} | {role: found[each] for role, each in chosen.items()}

    def _held_out_classes(self, split: Folder, train: Classes) -> Classes:
        """Return its classes under their names in ``train``, or none if it has no labels."""
        names, folder = {class_key(name): name for name in train}, split
        while len(folder.filled) == 1:
            (inner,) = folder.filled
            says_nothing = inner.key not in names and (inner.split.role or inner.is_container)
            if not (says_nothing or inner.unwrapped.inner_keys & names.keys()):
                break
            folder = inner
        self.reasons[split] = "it has no class folders, and so no labels"
        classes: Classes = {}
        for each in self._without_copies(folder):
            if (name := each.name if each.name in train else names.get(each.key)) is None:
                raise LayoutError(
                    f"{folder.path} has the class {each.name!r}, which the training split lacks. "
                    "Give both the same folders, or take that one out."
                )
            classes.setdefault(name, []).extend(_class_files(each))
            self.reasons[split] = "another split takes its place"
        return classes

    def _splits_one_level_down(
        self, top: Folder, folders: Sequence[Folder], holders: dict[Folder, dict[str, Folder]]
    ) -> dict[str, Classes]:
        """Read one data set among stray files, or classes that each have their own splits."""
        whole = [each for each, parts in holders.items() if parts["train"].has_classes]
        rest = [each for each in folders if each not in holders]
        if len(whole) == len(holders) == 1 and not any(each.has_classes for each in rest):
            return self.splits(whole[0])
        if whole:
            raise LayoutError(
                f"{top.path} holds more than one data set: {_names(folders)}. Give one of them as "
                "--data.root."
            )
        if odd := [each for each in rest if not _only(each.filled, "train")]:
            cause = f"{next(iter(holders)).name} has splits inside, but {odd[0].name} has none"
            raise _ambiguous(top, cause, "Give every class the same splits")
        splits: dict[str, Classes] = {}
        self.notes.append("Each class has its own splits.")
        for each in folders:
            parent = each.unwrapped if each in holders else each
            for role, part in self._noted_roles(parent.filled).items():
                splits.setdefault(role, {})[each.name] = part.samples
        return splits

    def _listed_splits(self, top: Folder, classes: Classes) -> dict[str, Classes]:
        splits = {"train": classes}
        lists = {posixpath.basename(file).lower(): file for file in top.others}
        for file in (lists[name] for name in _LISTS if name in lists):
            top.others.remove(file)
            lines = read_text(self.root / file, None).replace("\\", "/").splitlines()
            wanted = {_path_key(file, "..", line.strip()) for line in lines if line.strip()}
            found = {x for files in classes.values() for x in files if _path_key(x) in wanted}
            if not found:
                raise LayoutError(
                    f"{self.root / file} lists no {self.noun} of a class folder. Take it out."
                )
            splits["val" if "test" in splits else "test"] = _take_out(classes, found)
            self.notes.append(f"{file} lists {len(wanted):,} files, and {len(found):,} are there.")
        return splits


def _training_folder(
    top: Folder, folders: Sequence[Folder], held_out: Sequence[Folder]
) -> Folder | None:
    """Return the training split, or None if a folder with such a name is more likely a class."""
    named = [each for each in folders if each.split.role == "train" and each.has_classes]
    is_likely = len(named) + len(held_out) == len(folders) or any(
        each.split.is_plain or any(_are_paired(each, other) for other in held_out) for each in named
    )
    if not is_likely or not (train := _only(named, "train")):
        return None
    is_confirmed = any(
        _are_paired(train, each) or train.unwrapped.inner_keys & each.unwrapped.inner_keys
        for each in held_out
    )
    others = [each for each in folders if each.split.role not in ("train", "aside")]
    if not is_confirmed and not _are_strays(others, train):
        cause = f"{train.name} may be a split, or a class beside {_names(others)}"
        raise _ambiguous(top, cause, f"If it is a split, give {train.path} as --data.root")
    return train


def _roles(folders: Sequence[Folder]) -> dict[str, Folder]:
    """Choose the folder that trains, the one that tests and, of the rest, one that validates."""
    ranked = [each for role in ("test", "eval", "val") if (each := _only(folders, role))]
    roles = {"train": train} if (train := _only(folders, "train")) else {}
    return roles | dict(zip(("test", "val"), ranked[:1] + ranked[1:][-1:], strict=False))


def _only(folders: Sequence[Folder], role: str) -> Folder | None:
    """Return the folder with this role. A plain name beats others: test beats test_noisy."""
    found = [each for each in folders if each.split.role == role]
    found = [each for each in found if each.split.is_plain] or found
    if len(found) > 1:
        raise LayoutError(
            f"{found[0].path.parent} is ambiguous: {_names(found)} all name the {role} split. "
            "Merge them, or keep only one there."
        )
    return found[0] if found else None


def _are_paired(train: Folder, other: Folder) -> bool:
    """Whether ``other`` is called as the held-out split of ``train`` would be."""
    return other.split.is_held_out and other.split.rest in ("", train.split.rest)


def _are_strays(others: Sequence[Folder], holder: Folder) -> bool:
    """Whether ``others`` together have under half as many samples as any class in ``holder``."""
    smallest = min(len(each.samples) for each in holder.unwrapped.filled)
    return 2 * sum(len(each.samples) for each in others) < smallest


def _is_copy(folder: Folder, top: Folder) -> bool:
    """Many archives hold everything twice, as flowers/rose and flowers/flowers/rose."""
    inner = folder.inner_keys
    if len(inner) < 2 or folder.files or folder.split.is_plain or not inner <= top.inner_keys:
        return False
    # Numbered classes may all have numbered subfolders.
    return not any(each.inner_keys & inner for each in top.filled if each.key in inner)


def _as_classes(folders: Sequence[Folder]) -> Classes:
    return {each.name: _class_files(each) for each in folders}


def _class_files(folder: Folder) -> list[str]:
    """Return the samples at any depth, but not the masks that lie beside a folder of images."""
    masks = {file for each in _annotations(folder.filled) for file in each.samples}
    return [file for file in folder.samples if file not in masks]


def _annotations(folders: Sequence[Folder]) -> list[Folder]:
    has_samples = any(each.is_container for each in folders)
    return [each for each in folders if has_samples and _ANNOTATIONS.fullmatch(each.key)]


def _take_out(classes: Classes, chosen: set[str]) -> Classes:
    """Remove the chosen files from ``classes``, and return them by class."""
    taken = {name: [x for x in files if x in chosen] for name, files in classes.items()}
    classes |= {name: [x for x in files if x not in chosen] for name, files in classes.items()}
    return taken


def _within(name: str, file: str) -> str:
    return f"/{file}".partition(f"/{name}/")[2]


def _path_key(*parts: str) -> str:
    return unicodedata.normalize("NFC", posixpath.normpath(posixpath.join(*parts)))


def _refuse_splits_as_classes(top: Folder, folders: Sequence[Folder], noun: str) -> None:
    """Refuse splits among which there is no training split with class folders."""
    named = [each for each in folders if each.split.role]
    held_out = [each for each in named if each.split.is_held_out]
    trains = {each.split.rest for each in named if each.split.role == "train"}
    are_paired = any(each.split.rest in trains for each in held_out)
    say_nothing = all(each.split.is_plain or each.is_container for each in folders)
    labelled = [each for each in held_out if each.split.is_plain and each.has_classes]
    if labelled and not trains:
        cause = f"{labelled[0].name} is a split, but no folder beside it is named for training"
        raise _ambiguous(top, cause, "Call the training split train")
    if labelled or (are_paired and 2 * len(named) >= len(folders)) or (say_nothing and held_out):
        cause = f"{_names(named)} may be splits, but none that trains has class folders"
        remedy = f"Labels in file names or tables are not read, so sort the {noun}s into folders"
        raise _ambiguous(top, cause, remedy)


def _refuse_groups_as_classes(top: Folder, folders: Sequence[Folder]) -> None:
    """Refuse folders whose own subfolders may be the classes."""
    inner = {
        each: {x.key for x in each.unwrapped.filled if _may_be_a_class(x)}
        for each in folders
        if each.has_classes
    }
    counts = Counter(key for keys in inner.values() for key in keys)
    shared = {key for key, count in counts.items() if count > 1}
    alike = [x for x, keys in inner.items() if len(keys & shared) >= max(2, len(keys) / 2)]
    if len(alike) > 1 and 2 * len(alike) >= len(folders):
        cause = f"{_names(alike)} have the same subfolders, {listed(sorted(shared))}"
        remedy = "call the splits train and test, or give one as --data.root"
        raise _ambiguous(top, cause, f"If those are the classes, {remedy}")
    for each, keys in inner.items():
        others = [x for x in folders if x is not each and not x.split.is_plain]
        if keys and (each.is_container or _are_strays(others, each)):
            held = _names(each.unwrapped.filled)
            cause = f"{each.name} may be a class, or hold the classes {held}"
            raise _ambiguous(top, cause, f"If it holds them, give {each.path} as --data.root")


def _may_be_a_class(folder: Folder) -> bool:
    is_other = _COLLECTION.fullmatch(folder.key) or _ANNOTATIONS.fullmatch(folder.key)
    return not (is_other or folder.is_container)


def _refuse_annotations_as_classes(top: Folder, folders: Sequence[Folder]) -> None:
    """Refuse the layout of segmentation data, which has no classes."""
    if _annotations(folders):
        cause = f"{_names(folders)} look like samples and their annotations"
        raise _ambiguous(top, cause, "Sort the samples into a folder for each class")


def _ambiguous(top: Folder, cause: str, remedy: str) -> LayoutError:
    return LayoutError(
        f"{top.path} is ambiguous: {cause}. {remedy}. If the folders in {top.path} are the "
        "classes, give it as --data.root with --data.layout classes."
    )


def _names(folders: Sequence[Folder]) -> str:
    return listed([each.name for each in folders])
