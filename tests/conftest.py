import os
import warnings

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
    parser.addoption(
        "--cuda-default",
        choices=["torch", "triton"],
        help="The backend that those tests get on CUDA unless they name one.",
    )


def pytest_configure(config):
    if config.option.device != "cuda":
        os.environ["TRITON_INTERPRET"] = "1"  # Triton reads it when a kernel is defined.
        return
    if not torch.cuda.is_available():
        raise pytest.UsageError("--device cuda needs a card, and torch finds none.")
    os.environ.pop("TRITON_INTERPRET", None)
    _prepare_the_card()


def _prepare_the_card():
    # TF32 keeps ten bits of each factor, and the tolerances are those of float32.
    torch.backends.cuda.matmul.allow_tf32 = torch.backends.cudnn.allow_tf32 = False
    torch.backends.cudnn.deterministic = True  # Resumed runs are compared to the bit.
    # cuBLAS and cuDNN choose their order of summing by the shapes, so two spellings of a product
    # differ by more than assert_close allows by default. A wrong route is off by the whole value.
    torch.testing._comparison._DTYPE_PRECISIONS[torch.float32] = 1e-4, 1e-4
    with warnings.catch_warnings(action="ignore"):  # Autograd's thread warns at its first product.
        x = torch.ones(2, 2, device="cuda", requires_grad=True)
        (x @ x).backward(x.detach())


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(config, items):
    for item in items:
        if "device" in getattr(item, "fixturenames", ()):
            item.add_marker("device")
        if item.get_closest_marker("cuda") and config.option.device != "cuda":
            item.add_marker(pytest.mark.skip(reason="Only a real card can show this."))


def pytest_generate_tests(metafunc):
    mark = metafunc.definition.get_closest_marker("stand_in")
    if mark and metafunc.config.option.device == "cpu":
        metafunc.parametrize("device", [None, *mark.args], indirect=True, ids=["cpu", "stand-in"])


@pytest.fixture
def device(request, monkeypatch):
    """The device that `--device` names. A test moves its model and data there, as a user would."""
    option = request.config.option
    if option.cuda_default:
        monkeypatch.setattr("torchsal.engine.backend.CUDA_DEFAULT", option.cuda_default)
    if like := getattr(request, "param", "cuda" if option.device == "stand-in" else None):
        if mark := request.node.get_closest_marker("no_stand_in"):
            pytest.skip(*mark.args)
        for name in "compile", "export.export":
            monkeypatch.setattr(f"torch.{name}", lambda *_, **__: pytest.skip("It cannot compile."))
        with _stand_in(like) as card:
            yield card.device
    else:
        yield torch.device("cuda:0" if option.device == "cuda" else "cpu")


@pytest.fixture
def card():
    """A stand-in for CUDA that counts what is asked of it. Take it in the place of `device`."""
    with _stand_in("cuda") as card:
        yield card


def _stand_in(like):
    from stand_in import stand_in  # It imports the compiler, which takes seconds.

    return stand_in(like)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _card_is_left_usable(request):
    yield
    if request.config.option.device == "cuda":
        try:
            torch.cuda.synchronize()
        except RuntimeError:
            # After an illegal access, every later test would fail too. xdist starts a new worker.
            if "PYTEST_XDIST_WORKER" in os.environ:
                os._exit(1)
            raise
        if torch.cuda.memory_reserved() > 2**30:  # The other workers need it.
            torch.cuda.empty_cache()


@pytest.fixture
def threads():
    """Set torch's thread count for one test."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)
