"""Refusals of folders that look like classes, but may well be something else."""

from collections import Counter
from collections.abc import Sequence

from ..findings import listed
from .layout import LayoutError
from .names import is_annotation, is_collection, is_container, split_name
from .tree import Folder


def refuse_splits_as_classes(top: Folder, folders: Sequence[Folder], noun: str) -> None:
    """Refuse splits among which there is no training split with class folders."""
    named = {each: name for each in folders if (name := split_name(each.name)).role}
    held_out = [each for each, name in named.items() if name.is_held_out]
    trains = [each for each, name in named.items() if name.role == "train"]
    are_paired = any(named[x].rest == named[y].rest for x in trains for y in held_out)
    say_nothing = all(split_name(x.name).is_plain or is_container(x.name) for x in folders)
    labelled = [each for each in held_out if named[each].is_plain and each.has_classes]
    if labelled and not trains:
        cause = f"{labelled[0].name} is a split, but no folder beside it is named for training"
        raise error(top, cause, "Call the training split train")
    if labelled or (are_paired and 2 * len(named) >= len(folders)) or (say_nothing and held_out):
        cause = f"{names(list(named))} may be splits, but none that trains has class folders"
        remedy = f"Labels in file names or tables are not read, so sort the {noun}s into folders"
        raise error(top, cause, remedy)


def refuse_groups_as_classes(top: Folder, folders: Sequence[Folder]) -> None:
    """Refuse folders whose own subfolders may be the classes."""
    nested = [each for each in folders if each.has_classes]
    inner = {
        each: {
            key
            for key in each.unwrapped.inner_keys
            if not (is_collection(key) or is_annotation(key) or is_container(key))
        }
        for each in nested
    }
    counts = Counter(key for keys in inner.values() for key in keys)
    shared = {key for key, count in counts.items() if count > 1}
    alike = [x for x, keys in inner.items() if len(keys & shared) >= max(2, len(keys) / 2)]
    if len(alike) > 1 and 2 * len(alike) >= len(folders):
        cause = f"{names(alike)} have the same subfolders, {listed(sorted(shared))}"
        remedy = (
            "If those are the classes, call the splits train and test, or give one as --data.root"
        )
        raise error(top, cause, remedy)
    for each in nested:
        others = [x for x in folders if x is not each and not split_name(x.name).is_plain]
        if inner[each] and (is_container(each.name) or are_strays(others, each)):
            cause = (
                f"{each.name} may be a class, or hold the classes {names(each.unwrapped.filled)}"
            )
            raise error(top, cause, f"If it holds them, give {each.path} as --data.root")


def refuse_annotations_as_classes(top: Folder, folders: Sequence[Folder]) -> None:
    """Refuse the layout of segmentation data, which has no classes."""
    if any(is_container(x.name) for x in folders) and any(is_annotation(x.name) for x in folders):
        cause = f"{names(folders)} look like samples and their annotations"
        raise error(top, cause, "Sort the samples into a folder for each class")


def are_strays(others: Sequence[Folder], holder: Folder) -> bool:
    """Whether ``others`` together have under half as many samples as any class in ``holder``."""
    smallest = min(len(each.samples) for each in holder.unwrapped.filled)
    return 2 * sum(len(each.samples) for each in others) < smallest


def error(top: Folder, cause: str, remedy: str) -> LayoutError:
    return LayoutError(
        f"{top.path} is ambiguous: {cause}. {remedy}. If the folders in {top.path} are the "
        "classes, give it as --data.root with --data.layout classes."
    )


def names(folders: Sequence[Folder]) -> str:
    return listed([each.name for each in folders])
