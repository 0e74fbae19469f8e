"""Which folders are splits, and which are classes.

Names alone cannot tell, since a class may be called "train". So a folder counts as a split only if
it has a split's name and holds class folders. Where two readings remain, the layout is refused.
"""

import unicodedata
from collections.abc import Sequence
from pathlib import Path

from ..findings import listed
from ..text_files import read_text
from . import ambiguity
from .layout import Layout, LayoutError, is_test_file
from .names import class_key, is_annotation, is_container, split_name
from .tree import Folder, left_out

#: The files of each class, by its name.
Classes = dict[str, list[Path]]
# Speech Commands lists its held-out files, and keeps long noise recordings beside its classes.
_LISTS = ("testing_list.txt", "validation_list.txt")
_NO_CLASS = "_background_noise_"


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
    reader = _Reader(noun)
    splits = {"train": _as_classes(tree.unwrapped.filled)} if as_classes else reader.splits(tree)
    names = sorted(splits["train"])
    if len(names) < 2:
        found = "only one" if tree.filled else "none"
        raise LayoutError(
            f"--data.root needs a folder of {noun}s for each of two or more classes, but "
            f"{tree.path} has {found}."
            + "".join(f" {note}" for note in left_out(tree, set(tree.samples), noun, {})[:3])
        )
    if not validate and "val" in splits:
        del splits["val"]
        reader.notes.append("--data.holdout takes the place of that val split.")
    if is_split_by_name := "test" not in splits:
        classes = splits["train"].items()
        tests = splits["test"] = {
            name: [x for x in files if is_test_file(_within_class(x, name, tree.path))]
            for name, files in classes
        }
        splits["train"] = {name: sorted({*files} - {*tests[name]}) for name, files in classes}
        reader.notes.append(f"One {noun} in five tests, chosen by its name.")
        if not (any(tests.values()) and any(splits["train"].values())):
            raise LayoutError(
                f"{tree.path} has too few {noun}s to test on one in five. Add more, or sort them "
                "into folders train and test."
            )
    labelled = {
        role: [(file, label) for label, name in enumerate(names) for file in split.get(name, ())]
        for role, split in splits.items()
    }
    used = {file for split in labelled.values() for file, _ in split}
    notes = reader.notes + left_out(tree, used, noun, reader.reasons)
    layout = Layout.of(tree.path, names, labelled, notes)
    layout.is_split_by_name = is_split_by_name
    return layout


def _within_class(file: Path, name: str, root: Path) -> Path:
    parts = file.relative_to(root).parts
    return Path(*parts[parts.index(name) + 1 :])


def split_folders(top: Folder) -> dict[str, Folder]:
    """Return the subfolders that train, test and validate, or none unless the first two exist."""
    if not _holds_splits(top):
        return {}
    return {"train": _training_part(top), **_held_out_roles(top.unwrapped.filled)}


class _Reader:
    """Collects the notes, and the reasons for leaving folders out, while it finds the splits."""

    def __init__(self, noun: str) -> None:
        self.noun = noun
        self.notes: list[str] = []
        self.reasons: dict[Path, str] = {}

    def splits(self, tree: Folder) -> dict[str, Classes]:
        top = tree.unwrapped
        folders = self._without_copies(top)
        held_out = [each for each in folders if split_name(each.name).is_held_out]
        if train := _training_folder(top, folders):
            self._note_split("train", train)
            return self._with_held_out(self._training_classes(train), held_out)
        if any(map(_holds_splits, folders)):
            return self._splits_one_level_down(top, folders)
        # The classes may lie loose beside a test folder that repeats them.
        keys = {class_key(each.name) for each in folders if each not in held_out}
        if repeating := [each for each in held_out if keys & each.unwrapped.inner_keys]:
            classes = _as_classes([each for each in folders if each not in repeating])
            return self._with_held_out(classes, repeating)
        if len(folders) > 1:
            ambiguity.refuse_splits_as_classes(top, folders, self.noun)
            ambiguity.refuse_groups_as_classes(top, folders)
            ambiguity.refuse_annotations_as_classes(top, folders)
        if odd := [each.name for each in folders if split_name(each.name).is_plain]:
            self.notes.append(f"Read as a class, and not as a split: {listed(odd)}.")
        return self._listed_splits(top, _as_classes(folders))

    def _without_copies(self, top: Folder) -> list[Folder]:
        kept = []
        for each in top.filled:
            if each.name == _NO_CLASS:
                self.reasons[each.path] = "it is no class"
            elif _is_copy(each, top):
                self.reasons[each.path] = "it repeats the folders beside it"
            else:
                kept.append(each)
        return kept

    def _training_classes(self, train: Folder) -> Classes:
        top = train.unwrapped
        folders = self._without_copies(top)
        if _holds_splits(top) and _training_part(top).has_classes:
            raise LayoutError(
                f"{top.path} is a training split, but has splits of its own. Give it as "
                "--data.root, or move them up."
            )
        ambiguity.refuse_annotations_as_classes(top, folders)
        return _as_classes(folders)

    def _with_held_out(self, train: Classes, folders: Sequence[Folder]) -> dict[str, Classes]:
        found = {each: self._held_out_classes(each, train) for each in folders}
        chosen = self._chosen([each for each in folders if found[each]])
        return {"train": train} | {role: found[each] for role, each in chosen.items()}

    def _chosen(self, folders: Sequence[Folder]) -> dict[str, Folder]:
        chosen = _held_out_roles(folders)
        for role, folder in chosen.items():
            self._note_split(role, folder)
        return chosen

    def _note_split(self, role: str, folder: Folder) -> None:
        note = f"The {role} split is the folder {folder.name}."
        if folder.name.lower() != role and note not in self.notes:
            self.notes.append(note)

    def _held_out_classes(self, split: Folder, train: Classes) -> Classes:
        """Return its classes under their names in ``train``, or none if it has no labels."""
        names, folder = {class_key(name): name for name in train}, split
        while len(folder.filled) == 1:
            (inner,) = folder.filled
            is_wrapper = bool(inner.unwrapped.inner_keys & names.keys())
            says_nothing = split_name(inner.name).role or is_container(inner.name)
            if not is_wrapper and (class_key(inner.name) in names or not says_nothing):
                break
            folder = inner
        self.reasons[split.path] = "it has no class folders, and so no labels"
        classes: Classes = {}
        for each in self._without_copies(folder):
            name = each.name if each.name in train else names.get(class_key(each.name))
            if name is None:
                raise LayoutError(
                    f"{folder.path} has the class {each.name!r}, which the training split lacks. "
                    "Give both the same folders, or take that one out."
                )
            classes.setdefault(name, []).extend(_class_files(each))
            self.reasons[split.path] = "another split takes its place"
        return classes

    def _splits_one_level_down(self, top: Folder, folders: list[Folder]) -> dict[str, Classes]:
        """Read one data set among stray files, or classes that each have their own splits."""
        holders = [each for each in folders if _holds_splits(each)]
        whole = [each for each in holders if _training_part(each).has_classes]
        rest = [each for each in folders if each not in holders]
        if len(whole) == len(holders) == 1 and not any(each.has_classes for each in rest):
            return self.splits(whole[0])
        if whole:
            raise LayoutError(
                f"{top.path} holds more than one data set: {ambiguity.names(folders)}. Give one of "
                "them as --data.root."
            )
        if odd := [each for each in rest if not _only(each.filled, "train")]:
            cause = f"{holders[0].name} has splits inside, but {odd[0].name} has none"
            raise ambiguity.error(top, cause, "Give every class the same splits")
        splits: dict[str, Classes] = {"train": {}}
        self.notes.append("Each class has its own splits.")
        for each in folders:
            parent = each.unwrapped if each in holders else each
            parts = {"train": _only(parent.filled, "train"), **self._chosen(parent.filled)}
            for role, part in parts.items():
                splits.setdefault(role, {})[each.name] = part.samples if part else []
        return splits

    def _listed_splits(self, top: Folder, classes: Classes) -> dict[str, Classes]:
        splits = {"train": classes}
        lists = {file.name.lower(): file for file in top.others}
        for name in _LISTS:
            if (file := lists.get(name)) is None:
                continue
            top.others.remove(file)
            lines = read_text(file, None).replace("\\", "/").splitlines()
            chosen = {_path_key(top.path / line.strip()) for line in lines if line.strip()}
            split = {k: [x for x in v if _path_key(x) in chosen] for k, v in classes.items()}
            if not (count := sum(map(len, split.values()))):
                raise LayoutError(f"{file} lists no {self.noun} of a class folder. Take it out.")
            classes.update({key: sorted({*classes[key]} - {*split[key]}) for key in classes})
            splits["val" if "test" in splits else "test"] = split
            self.notes.append(f"{file.name} lists {len(chosen):,} files, and {count:,} are there.")
        return splits


def _path_key(path: Path) -> str:
    return unicodedata.normalize("NFC", path.as_posix())


def _training_folder(top: Folder, folders: Sequence[Folder]) -> Folder | None:
    """Return the training split, or None if a folder with such a name is more likely a class."""
    named = [x for x in folders if split_name(x.name).role == "train" and x.has_classes]
    held_out = [each for each in folders if split_name(each.name).is_held_out]
    if not any(
        split_name(each.name).is_plain
        or any(_are_paired(each, other) for other in held_out)
        or len(named) + len(held_out) == len(folders)
        for each in named
    ):
        return None
    train = _only(named, "train")
    assert train
    is_confirmed = any(
        _are_paired(train, each) or train.unwrapped.inner_keys & each.unwrapped.inner_keys
        for each in held_out
    )
    others = [x for x in folders if split_name(x.name).role not in ("train", "aside")]
    if not is_confirmed and not ambiguity.are_strays(others, train):
        cause = f"{train.name} may be a split, or a class beside {ambiguity.names(others)}"
        raise ambiguity.error(top, cause, f"If it is a split, give {train.path} as --data.root")
    return train


def _are_paired(train: Folder, other: Folder) -> bool:
    """Whether ``other`` is called as the held-out split of ``train`` would be."""
    name = split_name(other.name)
    return name.is_held_out and name.rest in ("", split_name(train.name).rest)


def _holds_splits(folder: Folder) -> bool:
    parts = folder.unwrapped.filled
    named = [each for each in parts if split_name(each.name).role == "train"]
    return any(_are_paired(train, other) for train in named for other in parts)


def _training_part(holder: Folder) -> Folder:
    train = _only(holder.unwrapped.filled, "train")
    assert train
    return train


def _held_out_roles(folders: Sequence[Folder]) -> dict[str, Folder]:
    """Choose the folder that tests and, of those that remain, the one that validates."""
    ranked = [each for role in ("test", "eval", "val") if (each := _only(folders, role))]
    return dict(zip(("test", "val"), ranked[:1] + ranked[1:][-1:], strict=False))


def _only(folders: Sequence[Folder], role: str) -> Folder | None:
    """Return the folder with this role. A plain name beats others: test beats test_noisy."""
    found = [each for each in folders if split_name(each.name).role == role]
    found = [each for each in found if split_name(each.name).is_plain] or found
    if len(found) > 1:
        raise LayoutError(
            f"{found[0].path.parent} is ambiguous: {ambiguity.names(found)} all name the {role} "
            "split. Merge them, or keep only one there."
        )
    return found[0] if found else None


def _is_copy(folder: Folder, top: Folder) -> bool:
    """Many archives hold everything twice, as flowers/rose and flowers/flowers/rose."""
    inner = folder.inner_keys
    if (
        len(inner) < 2
        or folder.files
        or not inner <= top.inner_keys
        or split_name(folder.name).is_plain
    ):
        return False
    # Numbered classes may all have numbered subfolders.
    return not any(x.inner_keys & inner for x in top.filled if class_key(x.name) in inner)


def _as_classes(folders: Sequence[Folder]) -> Classes:
    return {each.name: _class_files(each) for each in folders}


def _class_files(folder: Folder) -> list[Path]:
    """Return the samples at any depth, but not the masks that lie beside a folder of images."""
    if not any(is_container(each.name) for each in folder.filled):
        return folder.samples
    masks = {file for each in folder.filled if is_annotation(each.name) for file in each.samples}
    return [file for file in folder.samples if file not in masks]
