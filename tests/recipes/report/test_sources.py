import os
from pathlib import Path

import pytest
from PIL import Image

from torchsal_recipes.data.module import Images
from torchsal_recipes.report.collection import collect
from torchsal_recipes.report.tables import tables
from torchsal_recipes.runs.folder import Run
from torchsal_recipes.training.data_source import data_notes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")

IMAGES = "torchsal_recipes.data.module.Images"


def write_run(module, seed=0, out="runs", digest=None, notes=None, **arguments):
    """Write a run as earlier releases did, with no absolute paths."""
    config = {
        "seed_everything": seed,
        "trainer": {"default_root_dir": "runs"},
        "model": {"class_path": "my.Net"},
        "data": {"class_path": module, "init_args": arguments},
    }
    with Run.start(out, "a", config) as run:
        run.note(**notes or {"data_digest": digest})
        run.finish({"test/accuracy": 0.5})


def sections(folder="runs"):
    families, notes = collect(Path(folder))
    assert not notes
    return {each.title: [len(group.results) for group in each.groups] for each in families}


@pytest.mark.parametrize(
    ("module", "key", "others", "title"),
    [
        ("torchsal_recipes.data.sequences.Speech", "root", {}, ""),
        ("torchsal_recipes.data.sequences.Events", "root", {"dataset": "shd"}, "shd, "),
        ("torchsal_recipes.data.text.Text", "root", {}, ""),
        (IMAGES, "root", {"dataset": "folder"}, ""),
        ("my.Data", "root", {"dataset": "mnist"}, "Data, mnist, "),
        ("my.Data", "train_file", {}, "Data, "),
    ],
)
def test_places_are_kept_apart_and_spellings_are_not(module, key, others, title):
    for seed, place in (0, "x/data"), (0, "y/data"), (1, f"{Path.cwd()}/x/./data/"):
        write_run(module, seed, **{key: place}, **others)
    assert sections() == {f"Net on {title}x/data": [2], f"Net on {title}y/data": [1]}


def test_one_relative_path_of_two_projects_is_two_places():
    for project in "x", "y":
        write_run("my.Data", out=f"{project}/runs", root="data")
    assert sections(".") == {"Net on Data, x/data": [1], "Net on Data, y/data": [1]}


def test_classes_of_one_name_are_kept_apart():
    write_run("x.Data"), write_run("y.Data")
    assert sections() == {"Net on Data (x.Data)": [1], "Net on Data (y.Data)": [1]}


def test_a_public_data_set_may_lie_anywhere_but_must_have_the_same_images():
    write_run(IMAGES, 0, dataset="mnist", root="x")
    write_run(IMAGES, 1, dataset="mnist", root="y", digest="digits")
    assert sections() == {"Net on mnist": [2]}
    write_run(IMAGES, 1, dataset="mnist", root="z", digest="kanji")
    assert list(sections().values()) == [[1]] * 3


def test_the_digest_of_images_follows_their_pixels_but_not_the_holdout():
    whole, held = Images("sample"), Images("sample", holdout=10)
    whole.setup("fit"), held.setup("fit")
    before = whole.digest
    assert before == held.digest
    test = whole.splits["test"]
    whole.splits["test"] = type(test)(255 - test.images, test.labels)
    assert whole.digest != before


def test_real_fits_on_a_users_data_are_kept_apart_with_all_their_metrics(no_figures, succeed):
    fit = "fit", "--model=toy_recipes.Reader", "--data=toy_recipes.Numbers", "--data.root=."
    out = Path("runs").resolve()
    for folder, number in ("x", 1), ("y", 2), ("y", 3):
        os.makedirs(out.parent / folder, exist_ok=True)
        os.chdir(out.parent / folder)
        Path("number.txt").write_text(str(number))
        succeed(*fit, "--trainer.max_epochs=1", "--out", out)
    families, notes = collect(out)
    cells = [{k: x for t in tables(each) for k, (x,) in t.cells.items()} for each in families]
    assert not notes
    assert [(x["test/number"], x["test loss"], x["f1"]) for x in cells] == [
        (number, "0.5", "0.25") for number in "123"
    ]


@pytest.mark.parametrize(("held_out", "expected"), [("test", [[3]]), ("eval", [[1], [2]])])
def test_an_earlier_run_counts_only_if_it_read_the_folder_as_it_is_read_now(held_out, expected):
    for folder in (Path("mine", split, name) for split in ("train", held_out) for name in "ab"):
        folder.mkdir(parents=True)
        for at in range(5):
            Image.new("L", (4, 4)).save(folder / f"{at}.png")
    notes = data_notes(Images("folder", "mine"))
    for seed in range(3):
        write_run(IMAGES, seed, notes=notes if seed else None, dataset="folder", root="mine")
    assert sorted(sections().values()) == expected
