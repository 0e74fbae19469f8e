"""Paths of earlier releases still lead to the same objects."""

import pkgutil
import subprocess
import sys

import pytest

from torchsal.moves import MOVES, first_path, present_path


@pytest.mark.filterwarnings("error:.*torchsal")
@pytest.mark.parametrize(("old", "new"), MOVES.items())
def test_an_old_path_leads_to_the_present_object(old, new):
    assert pkgutil.resolve_name(old) is pkgutil.resolve_name(new)
    assert present_path(old) == new
    assert present_path(first_path(new)) == new


@pytest.mark.parametrize(
    "program",
    [
        "from torchsal_recipes.classifier import Classifier",
        "import torchsal; torchsal.kernels.RectPSP().kernel(3)",
        "from torchsal.engine.numba_backend import correlate, run",
    ],
)
@pytest.mark.slow
def test_an_old_path_works_as_the_first_import(program):
    assert subprocess.run([sys.executable, "-c", program], capture_output=True).stderr == b""


@pytest.mark.parametrize("path", ["torchsal.kernel", "torchsal_recipes.nothing"])
def test_a_path_that_never_existed_is_still_an_error(path):
    with pytest.raises(ModuleNotFoundError, match=path):
        __import__(path)
