from pathlib import Path

import yaml

import torchsal


def test_the_command_and_the_citation_give_the_packages_version(command):
    status, output = command("--version")
    assert (status, output.out) == (0, f"torchsal {torchsal.__version__}\n")
    citation = yaml.safe_load((Path(__file__).parents[1] / "CITATION.cff").read_text("utf-8"))
    assert citation["version"] == torchsal.__version__
