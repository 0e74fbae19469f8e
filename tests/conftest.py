import os

import pytest
import torch

pytest_plugins = ["commands"]

if "PYTEST_XDIST_WORKER" in os.environ:  # The workers fill the cores already.
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


def pytest_addoption(parser):
    parser.addoption(
        "--device",
        choices=["cpu", "cuda", "stand-in"],
        default="cpu",
        help="Where the tests that take the fixture `device` run. `-m device` selects them.",
    )


def pytest_configure(config):
    if config.option.device != "cuda":
        os.environ["TRITON_INTERPRET"] = "1"  # Triton reads it when a kernel is defined.
        return
    if not torch.cuda.is_available():
        raise pytest.UsageError("--device cuda needs a card, and torch finds none.")
    os.environ.pop("TRITON_INTERPRET", None)
    # TF32 keeps ten bits of each factor, and the tolerances are those of float32.
    torch.backends.cuda.matmul.allow_tf32 = torch.backends.cudnn.allow_tf32 = False


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(config, items):
    for item in items:
        if "device" in getattr(item, "fixturenames", ()):
            item.add_marker("device")
        if item.get_closest_marker("cuda") and config.option.device != "cuda":
            item.add_marker(pytest.mark.skip(reason="Only a real card can show this."))


@pytest.fixture
def device(request, monkeypatch):
    """The device that `--device` names. A test moves its model and data there, as a user would."""
    if request.config.option.device == "stand-in":
        for name in "compile", "export.export":
            monkeypatch.setattr(f"torch.{name}", lambda *_, **__: pytest.skip("It cannot compile."))
        return request.getfixturevalue("card").device
    return torch.device("cuda:0" if request.config.option.device == "cuda" else "cpu")


@pytest.fixture
def card():
    """A stand-in for a GPU that counts what is asked of it, whatever `--device` says."""
    from stand_in import stand_in  # It imports the compiler, which takes seconds.

    with stand_in() as card:
        yield card


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture
def threads():
    """Set torch's thread count for one test."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)
