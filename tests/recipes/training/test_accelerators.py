"""Lightning is told that this machine is a Mac with a GPU."""

import pytest
import torch
from commands import recipe_of
from lightning.fabric.accelerators import MPSAccelerator

from torchsal_recipes.runs.config_files import read_config

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


@pytest.fixture(autouse=True)
def _on_a_mac(monkeypatch):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)


@pytest.mark.parametrize(
    ("config", "accelerator", "device"),
    [
        ("boltzmann/sal", "auto", "cpu"),
        ("spiking/sal", "mps", "mps"),
        ("spiking/sal", "gpu", "mps"),
        ("symmnet/sal", "auto", "mps"),
    ],
)
def test_only_a_spiking_model_with_no_stated_accelerator_leaves_mps(config, accelerator, device):
    arguments = ["--data.dataset=sample", f"--trainer.accelerator={accelerator}"]
    recipe = recipe_of(config, *arguments)
    assert recipe.trainer.strategy.root_device.type == device


@pytest.mark.slow
def test_a_run_says_what_it_chose_and_its_config_stays_portable(no_figures, command):
    small = "--data.dataset=sample", "--model.widths=[4]", "--trainer.fast_dev_run=true"
    status, output = command("fit", "spiking/fa", *small)
    assert status == 0
    assert "Running on the CPU" in output.out
    assert "--trainer.accelerator mps" in output.out
    assert read_config("runs/spiking-fa-1/config.yaml")["trainer"]["accelerator"] == "auto"
