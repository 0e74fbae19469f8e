import pickle

import pytest
import torch
from stored_files import unpack_runs

from torchsal_recipes.models.symmnet import SymmNet
from torchsal_recipes.runs.config_files import read_config


def test_a_model_that_was_pickled_under_its_first_path_opens():
    model, images = SymmNet().eval(), torch.randn(2, 1, 28, 28)
    expected = model(images)
    del model.fused
    pickled = pickle.dumps(model, protocol=2).replace(b"recipes.models.symmnet", b"recipes.symmnet")
    assert b"torchsal_recipes.symmnet\nSymmNet" in pickled
    torch.testing.assert_close(pickle.loads(pickled)(images), expected)


def test_a_fused_model_that_was_pickled_with_its_own_convolution_opens():
    model, images = SymmNet(fused=True).eval(), torch.randn(2, 1, 28, 28)
    present = f"{type(model.conv2).__module__}\nReciprocalConv2d".encode()
    former = b"torchsal_recipes.models.winograd\nWinogradConv2d"
    pickled = pickle.dumps(model, protocol=2).replace(present, former)
    assert former in pickled
    torch.testing.assert_close(pickle.loads(pickled)(images), model(images))


@pytest.mark.usefixtures("no_figures")
def test_an_old_run_keeps_the_default_on_which_it_relied(succeed):
    old = unpack_runs("834cddb") / "language-lstm_sal-1"
    resumed = succeed("fit", old, "--trainer.max_epochs=2")
    for run in old, resumed.path:
        assert read_config(str(run / "config.yaml"))["rule"]["options"]["skip_unused"] is True


@pytest.mark.usefixtures("no_figures")
def test_a_run_that_began_under_a_lenient_convert_goes_on_so(succeed, command):
    run = succeed("fit", "--model=toy_recipes.Bypassing", "--trainer.max_epochs=1")
    status, output = command("fit", run.path, "--trust-code", "--trainer.max_epochs=2")
    assert (status, "strict=False" in output.err) == (2, True)

    checkpoint = torch.load(run.path / "last.ckpt")
    del checkpoint["torchsal"]["config_format"], checkpoint["torchsal"]["is_lenient"]
    torch.save(checkpoint, run.path / "last.ckpt")
    for epochs in 2, 3:
        with pytest.warns(UserWarning, match="second"):
            run = succeed("fit", run.path, "--trust-code", f"--trainer.max_epochs={epochs}")
