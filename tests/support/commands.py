"""Fixtures for tests that run the command line.

Each imports the recipes itself, so that the library's tests run without them and start sooner.
"""

import os
from pathlib import Path

import pytest

HERE = Path(__file__).parent


def recipe_of(config, *words):
    """Build what `torchsal fit CONFIG WORDS` would train."""
    from torchsal_recipes.cli.fit import keys_and_values
    from torchsal_recipes.training.recipe import Recipe
    from torchsal_recipes.training.request import Request

    options = [(key, value) for key, (value,) in keys_and_values(words)]
    return Recipe(Request([str(config)] if config else [], options).config, {})


@pytest.fixture
def sandbox(tmp_path, monkeypatch):
    """Work in an empty folder, with no downloads, and leave the environment as it was."""

    def refuse(*args, **kwargs):
        raise AssertionError("A test tried to download data.")

    for name in ("MNIST", "FashionMNIST", "CIFAR10", "CIFAR100", "SVHN"):
        monkeypatch.setattr(f"torchvision.datasets.{name}", refuse)
    monkeypatch.chdir(tmp_path)
    environment = dict(os.environ)
    yield
    os.environ.clear()
    os.environ.update(environment)


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes longer than these tiny trainings."""
    from torchsal_recipes.runs.folder import Run
    from torchsal_recipes.training import fit

    monkeypatch.setattr(Run, "save_figure", lambda *args: None)
    monkeypatch.setattr(fit, "learning_curves", lambda rows: None)
    monkeypatch.setattr(fit.plot, "scatter", lambda layers: None)


@pytest.fixture
def tiny():
    return ("fit", "--config", HERE / "tiny.yaml")


@pytest.fixture
def command(capsys):
    """Run a command, and return its exit status and its output."""
    from torchsal_recipes import cli

    def run(*arguments):
        status = cli.main([str(argument) for argument in arguments])
        return status, capsys.readouterr()

    return run


@pytest.fixture
def succeed(command):
    """Run a command, and return the run whose folder it names."""
    from torchsal_recipes.runs.folder import Run

    def run(*arguments):
        status, output = command(*arguments)
        assert status == 0, output.err
        return Run(output.out.splitlines()[-1].removeprefix("Results are in "))

    return run


@pytest.fixture
def refuse(command):
    """Run a command that must fail in one line and leave no run folder. Return the line."""

    def run(*arguments):
        before = set(Path().glob("runs/*"))
        status, output = command(*arguments)
        assert status == 2
        (line,) = output.err.splitlines()
        assert set(Path().glob("runs/*")) == before
        return line

    return run
