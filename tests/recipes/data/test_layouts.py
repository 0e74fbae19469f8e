"""Folders as people have them. The layout reader looks only at names, so the files are empty."""

from pathlib import Path

import pytest

from torchsal_recipes.data.folders.layout import LayoutError
from torchsal_recipes.data.folders.structure import read_layout
from torchsal_recipes.data.folders.tree import scan
from torchsal_recipes.data.pictures import IMAGE_FILES


def write(spec):
    """ "train/a,b=10 test=3" makes ten files in train/a and in train/b, and three in test."""
    for part in spec.split():
        path, _, count = part.replace("~", " ").partition("=")
        parent, _, names = path.rpartition("/")
        for name in names.split(","):
            (folder := Path("root", parent, name)).mkdir(parents=True, exist_ok=True)
            for at in range(int(count)):
                (folder / f"{at}.png").touch()


def read(spec="", **options):
    write(spec)
    return read_layout(scan(Path("root"), IMAGE_FILES), "image", **options)


def summary(layout):
    return ",".join(layout.names), *(
        len(layout.splits.get(x, ())) for x in ("train", "val", "test")
    )


@pytest.mark.parametrize(
    ("train", "test"),
    [
        ("training_set", "test_set"),
        ("TRAIN", "Eval"),
        ("train", "dev"),
        ("Training~Data", "Validation~Data"),
        ("TrainSet", "TestSet"),
        ("trainset", "valset"),
        ("train2017", "val2017"),
        ("seg_train/seg_train", "seg_test/seg_test"),
        ("train/train", "test"),
        ("asl_alphabet_train", "asl_alphabet_test"),
        ("1-train", "2-hold-out"),
        ("train_aug", "real_world_test"),
        ("archive/data/Train/Images", "archive/data/Test/Images"),
        ("训练集", "测试集"),
    ],
)
def test_any_usual_name_makes_a_split(train, test):
    layout = read(f"{train}/a,b,c=6 {test}/a,b,c=2")
    assert summary(layout) == ("a,b,c", 18, 0, 6)
    for file, label in layout.splits["test"]:
        assert Path(file).parent == Path(test.replace("~", " "), "abc"[label])


@pytest.mark.parametrize(
    ("spec", "expected", "said"),
    [
        ("a,b=10", ("a,b", 16, 0, 4), "in five"),
        ("wrap/per/a,b=10 wrap=2", ("a,b", 16, 0, 4), "2 files as in no class folder"),
        ("train/a,b=10", ("a,b", 16, 0, 4), "in five"),
        ("bus,car,train=10", ("bus,car,train", 24, 0, 6), "not as a split: train"),
        ("control,test=10", ("control,test", 16, 0, 4), "not as a split: test"),
        ("car,test_tube,train=5", ("car,test_tube,train", 12, 0, 3), ""),
        ("invalid,valid=5", ("invalid,valid", 8, 0, 2), ""),
        ("train/bus,train=5 test/bus,train=2", ("bus,train", 10, 0, 4), ""),
        ("train/test,train=5 test/test,train=2", ("test,train", 10, 0, 4), ""),
        ("train/a,b=5 val/a,b=2 test=7", ("a,b", 10, 0, 4), "test, with 7 files: it has no class"),
        ("train/a,b=5 valid/a,b=2 test/test=7", ("a,b", 10, 0, 4), "test, with 7 files"),
        ("train/a,b=5 val/a,b=2 test/unknown=7", ("a,b", 10, 0, 4), "test, with 7 files"),
        ("train/a/images=5 train/b/images=5 val/images=3", ("a,b", 8, 0, 2), "val, with 3 files"),
        ("train/a,b=5 val/a,b=2 test/a,b=3", ("a,b", 10, 4, 6), ""),
        ("train/a,b=5 dev/a,b=2 eval/a,b=3", ("a,b", 10, 4, 6), "test split is the folder eval"),
        ("train/a,b=5 eval/a,b=2 test/a,b=3", ("a,b", 10, 4, 6), "val split is the folder eval"),
        ("TRAIN/a,b=5 TEST/a,b=3 TEST_SIMPLE/a,b=1", ("a,b", 10, 0, 6), "TEST_SIMPLE, with 2"),
        ("s_train/a,b=5 s_test/a,b=3 s_pred/s_pred=9", ("a,b", 10, 0, 6), "s_pred, with 9"),
        ("train/a,b=5 test/a,b=3 other/a,b=4", ("a,b", 10, 0, 6), "other, with 8"),
        ("train/a,b=5 figures=1", ("a,b", 8, 0, 2), "figures, with 1 file:"),
        ("train/a,b,c=5 test/a=3", ("a,b,c", 15, 0, 3), "Not in the test split: b, c."),
        ("train/Cat,Sea~lion=5 test/cat,sea_lion=1", ("Cat,Sea lion", 10, 0, 2), ""),
        ("a,b=5 test/a,b=2", ("a,b", 10, 0, 4), ""),
        ("a,b=5 flowers/a,b=5", ("a,b", 8, 0, 2), "flowers, with 10 files: it repeats"),
        (
            "train/a,b=5 test/a,b=2 xray/train/a,b=5 xray/test/a,b=2",
            ("a,b", 10, 0, 4),
            "xray, with 14 files: it repeats",
        ),
        ("data/train/a,b=5 data/test/a,b=2 plots=3", ("a,b", 10, 0, 4), "plots, with 3"),
        ("a/train=5 a/test=2 b/train=4 b/test=1 c/train=1", ("a,b,c", 10, 0, 3), "its own splits"),
        ("cat/persian,tabby=5 dog/husky,pug=5", ("cat,dog", 16, 0, 4), ""),
        ("cat/2020,2021=5 dog/2020,2021=5", ("cat,dog", 16, 0, 4), ""),
        ("cat/persian,tabby=5 dog=10", ("cat,dog", 16, 0, 4), ""),
        ("bullet_train/x,y=5 bus/v,w=5", ("bullet_train,bus", 16, 0, 4), ""),
        ("a/images,masks=5 b/images,masks=5", ("a,b", 8, 0, 2), "a/masks, with 5"),
        ("a,b=5 a/@eaDir=5 .ipynb_checkpoints,__MACOSX=5", ("a,b", 8, 0, 2), "3 files as hidden"),
        ("a,b=5 empty=0", ("a,b", 8, 0, 2), "empty, with 0 files"),
    ],
)
def test_a_folder_is_read_as_it_was_meant(spec, expected, said):
    layout = read(spec)
    assert summary(layout) == expected
    assert said in layout.describe("image")
    assert len({x for split in layout.splits.values() for x, _ in split}) == sum(expected[1:])


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("train,test=9", "none that trains has class folders"),
        ("dogs/train,test1=9", "file names or tables"),
        ("train_images,test_images,plots=9", "none that trains has class folders"),
        ("train=9 test/a,b=2", "none that trains has class folders"),
        ("learn/a,b=5 test/a,b=2", "no folder beside it is named for training"),
        ("val/a,b=5 test/a,b=2", "no folder beside it is named for training"),
        ("big/a,b=5 small/a,b=5", "big, small have the same subfolders, a, b"),
        ("train/a,b=5 unseen/a,b=5", "train may be a split, or a class beside unseen"),
        ("train/diesel,steam=5 bus,car=9", "train may be a split, or a class beside bus, car"),
        ("train/a,b=5 training/a,b=5 test/a,b=1", "train, training all name the train split"),
        ("train/a,b=5 val/a,b=1 valid/a,b=1", "val, valid all name the val split"),
        ("train/a,b=5 test/a,b,c=1", "the class 'c', which the training split lacks"),
        ("train/a,b=5 test/c=1", "the class 'c', which the training split lacks"),
        ("x/train/a,b=5 x/test/a,b=1 y/train/c,d=5 y/test/c,d=1", "more than one data set: x, y"),
        ("a/train,test=5 b=5", "a has splits inside, but b has none"),
        ("images/a,b=5 plots=9", "images may be a class, or hold the classes a, b"),
        ("pets/a,b=5 test=9", "pets may be a class, or hold the classes a, b"),
        ("train/images,masks=5", "samples and their annotations"),
        ("a=9", "two or more classes"),
        ("a,b=4", "too few images"),
    ],
)
def test_an_unclear_folder_is_refused_with_its_cause(spec, cause):
    with pytest.raises(LayoutError, match=cause):
        read(spec)


def test_the_owner_can_say_that_the_folders_are_classes():
    layout = read("cat/in,out=5 dog/in,out=5", as_classes=True)
    assert summary(layout) == ("cat,dog", 16, 0, 4)


def test_a_holdout_takes_the_place_of_the_validation_folder():
    layout = read("train/a,b=5 val/a,b=2 test/a,b=3", validate=False)
    assert summary(layout) == ("a,b", 10, 0, 6)
    assert "Left out val, with 4 files" in layout.describe("image")


def test_files_count_by_suffix_or_contents_and_the_rest_are_named():
    write("a,b=5 phone=0")
    for name in "a/x.JFIF", "a/y.Tga", "a/notes.txt", "b/more.txt", "phone/1.heic", "phone/2.heic":
        Path("root", name).touch()
    for name in "b/download", "b/x.jpg_large", "b/0.png.bak":
        Path("root", name).write_bytes(b"\xff\xd8\xff\xe0")
    layout = read()
    assert (layout.names, sum(summary(layout)[1:])) == (["a", "b"], 14)
    said = layout.describe("image")
    assert "phone, with 2 files: it has no image that can be read (.heic)" in said
    assert "2 files as no image that can be read (.txt): a/notes.txt, b/more.txt" in said
    assert "b/0.png.bak" in said


def test_links_are_followed_but_not_in_circles():
    write("a=5 ../elsewhere/b,more=5")
    Path("root/b").symlink_to("../elsewhere/b")
    Path("root/a/more").symlink_to("../../elsewhere/more")
    Path("root/a/up").symlink_to("..")
    layout = read()
    assert summary(layout) == ("a,b", 12, 0, 3)
    assert "a/up" in layout.describe("image")


def test_the_figures_of_earlier_runs_are_no_class():
    write("a,b=5 runs/fit-1=3")
    Path("root/runs/fit-1/run.json").touch()
    assert read().names == ["a", "b"]


def test_lists_give_the_splits_as_in_speech_commands():
    write("no,yes=5 _background_noise_=2")
    Path("root/testing_list.TXT").write_bytes(b"\xef\xbb\xbfno/0.png\r\nyes\\3.png\r\n")
    Path("root/validation_list.txt").write_text("yes/1.png\n")
    layout = read()
    assert summary(layout) == ("no,yes", 7, 1, 2)
    assert layout.splits["test"] == [("no/0.png", 0), ("yes/3.png", 1)]
    assert "_background_noise_, with 2 files" in layout.describe("image")
