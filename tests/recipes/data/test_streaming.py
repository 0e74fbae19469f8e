"""Class folders are read from disk by workers, and nothing depends on how."""

import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from commands import recipe_of
from PIL import Image
from torchvision import transforms

from torchsal_recipes.data import image_files
from torchsal_recipes.data.module import Images
from torchsal_recipes.runs.folder import Run

pytestmark = pytest.mark.filterwarnings("ignore:This DataLoader will create")

USUAL = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)


@pytest.fixture
def photos():
    """Twelve classes of one smooth photograph each, so that a label names its file."""
    generator = np.random.default_rng(0)
    for split in "train", "val":
        for at in range(12):
            (folder := Path("photos", split, f"{at:02}")).mkdir(parents=True)
            image = Image.fromarray(generator.integers(256, size=(3, 4, 3), dtype=np.uint8))
            image.resize((150 + 7 * at, 170)).save(folder / "photo.JPEG")


def opened(root="photos", epoch=0, rank=0, ranks=1, model=None, **options):
    data = Images("folder" if root else "sample", root, **{"batch_size": 2, "workers": 0} | options)
    data.seed = 0
    data.setup("fit")
    data.trainer = SimpleNamespace(
        current_epoch=epoch, global_rank=rank, world_size=ranks, lightning_module=model
    )
    return data


def whole(batches):
    return tuple(map(torch.cat, zip(*batches, strict=True)))


def test_crops_depend_on_the_epoch_and_not_on_workers_or_the_global_generator(photos):
    def crops(**options):
        images, labels = whole(opened(augment=True, size=16, **options).train_dataloader())
        return images[labels.argsort()]

    before, first = torch.get_rng_state(), crops()
    assert torch.equal(torch.get_rng_state(), before)
    torch.manual_seed(1)
    assert torch.equal(crops(workers=2), first)
    assert not (crops(epoch=1) == first).flatten(1).all(1).any()


def test_ranks_share_the_files(photos):
    parts = [opened(augment=True, rank=rank, ranks=2) for rank in range(2)]
    assert torch.equal(*(torch.stack(each.statistics) for each in parts))
    for loader in "train_dataloader", "test_dataloader":
        labels = [whole(getattr(each, loader)())[1] for each in parts]
        assert sorted(torch.cat(labels).tolist()) == list(range(12))


def test_photographs_are_tested_as_torchvision_prepares_them_for_a_pretrained_model(photos):
    data = opened(augment=True, size=112, model=SimpleNamespace(expected_inputs=(*USUAL, 112)))
    steps = transforms.Resize(128), transforms.CenterCrop(112), transforms.ToTensor()
    usual = transforms.Compose([*steps, transforms.Normalize(*USUAL)])
    expected = [usual(Image.open(file)) for file in sorted(Path("photos/val").rglob("*.JPEG"))]
    images, _ = whole(data.test_dataloader())
    torch.testing.assert_close(images, torch.stack(expected), rtol=0, atol=1.1 / 255 / 0.224)


def test_a_built_in_data_set_takes_a_size_and_a_models_channels():
    small, _ = next(iter((plain := opened(None)).test_dataloader()))
    data = opened(None, size=84, model=SimpleNamespace(expected_inputs=USUAL))
    large, _ = next(iter(data.test_dataloader()))
    assert (data.image_shape, large.shape) == ((1, 84, 84), (2, 3, 84, 84))
    expected = transforms.Normalize(*USUAL)(plain.pixels(small).expand(-1, 3, -1, -1))
    torch.testing.assert_close(large[..., 1::3, 1::3], expected, rtol=0, atol=1e-3)


def test_the_cache_of_a_small_folder_changes_no_batch(monkeypatch):
    for at, pixels in enumerate(np.random.default_rng(0).integers(256, size=(10, 8, 8))):
        (folder := Path("small", "ab"[at // 5])).mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels.astype(np.uint8)).save(folder / f"{at % 5}.png")
    cached = opened("small", augment=True)
    monkeypatch.setattr(image_files, "_MOST_CACHED_BYTES", 0)
    expected = whole(opened("small", augment=True).train_dataloader())
    monkeypatch.delattr(image_files, "read_picture")
    for _ in range(2):
        torch.testing.assert_close(whole(cached.train_dataloader()), expected, rtol=0, atol=0)


def test_a_large_folder_is_not_read_before_training(photos, monkeypatch):
    for folder in Path("photos/train").iterdir():
        Image.new("RGB", (4, 4)).save(folder / "0.bmp")
        for at in range(1, 300):
            (folder / f"{at}.bmp").hardlink_to(folder / "0.bmp")
    read, original = [], image_files.read_picture
    monkeypatch.setattr(image_files, "read_picture", lambda x: read.append(x) or original(x))
    opened(batch_size=256)
    assert 500 < len(read) <= 1000 + 12


def test_workers_read_the_strips_of_a_tiff_after_their_parent_has():
    noise = np.random.default_rng(0).integers(256, size=(400, 400, 3), dtype=np.uint8)
    for name, at in np.ndindex(2, 5):
        (folder := Path("scans", str(name))).mkdir(parents=True, exist_ok=True)
        Image.fromarray(noise + at).save(folder / f"{at}.tif", compression="tiff_adobe_deflate")
    batches = [opened("scans", augment=True, workers=x).train_dataloader() for x in (0, 2)]
    torch.testing.assert_close(*map(whole, batches), rtol=0, atol=0)


def test_a_worker_names_a_damaged_file_in_one_line(photos):
    data, file = opened(augment=True, workers=2), Path("photos/train/07/photo.JPEG")
    file.write_bytes(file.read_bytes()[:1000])
    with pytest.raises(ValueError, match=r"^photos/train/07/photo.JPEG is truncated.*folder.$"):
        whole(data.train_dataloader())


def test_a_run_resumes_exactly_with_other_workers(photos, succeed, no_figures):
    fit = "fit", "--model=former_folders.Linear", "--data=torchsal_recipes.data.module.Images"
    fit += "--data.root=photos", "--data.augment=true", "--data.size=8", "--data.batch_size=4"
    straight = succeed(*fit, "--seed=1", "--data.workers=0", "--trainer.max_epochs=2")
    half = succeed(*fit, "--seed=1", "--data.workers=1", "--trainer.max_epochs=1")
    resumed = succeed(
        "fit", half.path, "--trust-code", "--data.workers=2", "--trainer.max_epochs=2"
    )
    assert resumed.summary()["test/loss"] == straight.summary()["test/loss"]
    assert half.summary()["test/loss"] != straight.summary()["test/loss"]


@pytest.mark.parametrize(("words", "side"), [((), 224), (("--data.size=40",), 40)])
def test_a_pretrained_model_gets_its_size_unless_the_user_gives_one(words, side):
    model = "--model.architecture=torchvision/squeezenet1_1", "--model.pretrained=true"
    recipe = recipe_of("vision/bp", "--data.dataset=sample", *model, *words)
    assert recipe.datamodule.image_shape == (1, side, side)
    assert recipe.settings["data"]["init_args"]["size"] == side


@pytest.mark.slow
def test_two_ranks_with_workers_score_as_one_process_does(photos, succeed, no_figures):
    fit = "fit", "vision/bp", "--data.root=photos", "--data.size=8", "--data.batch_size=2"
    fit += "--data.workers=1", "--trainer.accelerator=cpu", "--trainer.max_epochs=1"
    ranks = sys.executable, "-m", "torchsal_recipes", *fit, "--trainer.devices=2"
    output = subprocess.run(ranks, capture_output=True, encoding="utf-8")
    assert output.returncode == 0, output.stderr
    both = Run(Path("runs/vision-bp-1"))
    alone = succeed("test", both.path, "--trainer.devices=1")
    assert alone.summary()["test/loss"] == pytest.approx(both.summary()["test/loss"], rel=1e-4)
