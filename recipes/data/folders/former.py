"""How class folders were read before checkpoints recorded their files. Do not improve this.

It tells whether such a checkpoint saw what the folder gives today. If that checkpoint's classes
are not today's, it also gives the only data that the model fits.
"""

from pathlib import Path

from .layout import Layout

_SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".ppm", ".pgm"}
_TRAIN, _TEST = ("train", "training"), ("test", "testing", "val", "valid", "validation")


def former_layout(root: Path) -> Layout | None:
    """Return the images that were found in ``root``, or None if it was refused."""
    folders = {each.name.lower(): each for each in _folders_in(root)}
    train, test = (
        next((folders[x] for x in names if x in folders), None) for names in (_TRAIN, _TEST)
    )
    if train is None and len(folders) == 1:
        if inner := former_layout(*folders.values()):
            inner.root = root
        return inner
    classes = _classes_in(train or root)
    names, tests = sorted(classes), _classes_in(test) if train and test else {}
    if len(classes) < 2 or tests.keys() - classes.keys():
        return None
    if not tests:
        tests = {name: files[4::5] for name, files in classes.items()}
        classes = {name: sorted({*files} - {*tests[name]}) for name, files in classes.items()}
    trained, tested = (
        [(file, label) for label, name in enumerate(names) for file in split.get(name, ())]
        for split in (classes, tests)
    )
    return Layout(root, names, trained, tested) if tested else None


def _folders_in(folder: Path) -> list[Path]:
    found = folder.iterdir() if folder.is_dir() else ()
    return [each for each in found if each.is_dir() and not each.name.startswith((".", "__MACOSX"))]


def _classes_in(folder: Path) -> dict[str, list[Path]]:
    classes = {
        each.name: sorted(
            file
            for file in each.rglob("*")
            if file.suffix.lower() in _SUFFIXES
            and not any(part.startswith(".") for part in file.relative_to(each).parts)
        )
        for each in _folders_in(folder)
    }
    return {name: files for name, files in classes.items() if files}
