"""A wrong or absurd data option is refused at once, by its name."""

from dataclasses import replace
from pathlib import Path

import pytest
from PIL import Image

from torchsal.engine import memory
from torchsal_recipes.data.module import Images
from torchsal_recipes.data.sequences import Events, Speech
from torchsal_recipes.data.text import Text


@pytest.mark.parametrize(
    ("module", "option", "value"),
    [
        (Images, "size", 100_000),
        (Images, "size", 0),
        (Images, "batch_size", 1),
        (Images, "holdout", -1),
        (Images, "augment", "false"),
        (Images, "dataset", "imagenet"),
        (Images, "layout", "names"),
        (Images, "workers", -1),
        (Speech, "bands", 10**6),
        (Speech, "max_seconds", 0),
        (Speech, "max_seconds", float("nan")),
        (Speech, "layout", "flat"),
        (Events, "step_ms", 1e-9),
        (Events, "step_ms", 1e9),
        (Events, "dataset", "dvs"),
        (Text, "batches", 10**12),
        (Text, "batch_size", 10**9),
        (Text, "context", 0),
    ],
)
def test_the_constructor_refuses(module, option, value):
    with pytest.raises(ValueError, match=f"--data.{option}"):
        module(**{option: value})


def test_what_cannot_fit_is_refused_before_it_is_read(monkeypatch, refuse):
    monkeypatch.setattr(memory, "_capacity", lambda device: 2**29)
    for name in "ab":
        Path("mine", name).mkdir(parents=True)
        for at in range(20):
            Image.new("L", (4, 4)).save(f"mine/{name}/{at}.png")
    fit = "fit", "symmnet/fa", "--data.root=mine"
    assert "data.size must be" in refuse(*fit, "--data.size=100000")
    assert "data.size" in refuse(*fit, "--data.size=4096")
    with pytest.raises(ValueError, match=r"--data\.holdout 31 leaves too few of the 32"):
        Images("folder", "mine", holdout=31).setup("fit")
    Path("long.txt").write_text("abc " * 100_000)
    with pytest.raises(MemoryError, match=r"smaller --data\.context"):
        Text("long.txt", context=19_000)


def test_a_folders_error_reaches_the_command_line_as_it_is(refuse):
    assert refuse("fit", "speech/fa").startswith("torchsal: error: Give a folder of recordings")


def test_classes_in_an_unknown_format_are_named_under_the_default_data_set():
    for name in "ab":
        Path("mine", name).mkdir(parents=True)
        Path("mine", name, "1.heic").touch()
    with pytest.raises(ValueError, match=r"a, with 1 file: .*\.heic.*fashion-mnist"):
        Images(root="mine").setup("fit")


@pytest.mark.parametrize(("root", "cause"), [("typo", "does not exist"), ("a.zip", "unpack it")])
def test_a_root_that_is_no_folder_is_named(root, cause):
    Path("a.zip").touch()
    for module in lambda: Images("folder", root), lambda: Speech(root).classes:
        with pytest.raises(NotADirectoryError, match=f"--data.root .*{root} .*{cause}"):
            module()


def test_a_batch_size_beyond_the_data_means_all_of_it():
    data = Images("sample", batch_size=10**9)
    data.setup("fit")
    assert [len(labels) for _, labels in data.train_dataloader()] == [5000]


def test_a_program_may_set_the_classes_and_the_data_set():
    data, speech = Images("sample"), Speech()
    data.dataset, data.classes, speech.classes = replace(data.dataset, flip=False), 12, 3
    data.setup("fit")
    assert (data.classes, speech.classes, data.train_dataloader().flip) == (12, 3, False)


@pytest.mark.parametrize("root", [None, "typo", "."])
def test_the_constructor_refuses_a_root_without_classes(root):
    with pytest.raises(ValueError, match=r"--data\.root"):
        Images("folder", root)
