"""The docstring check of `make lint` fails where it should."""

import runpy
from pathlib import Path

import pytest

CHECK = runpy.run_path(str(Path(__file__).parents[1] / ".ci" / "check_docstrings.py"))
ARGS = '"""Do it.\n\n    Args:\n        a: The first.\n    """'


@pytest.mark.parametrize(
    ("source", "fault"),
    [
        (f"def f(a):\n    {ARGS}", None),
        ("def f(a): ...", "f has no docstring"),
        ('def f(a):\n    """Do it to ``a``."""', "Args for a"),
        (f"def f(a, *, b, **c):\n    {ARGS}", "Args for b, c"),
        (f"def f(a) -> int:\n    {ARGS}", "no Returns"),
        (f"class f:\n    {ARGS}\n    def __init__(self, a): ...", None),
        (f"class g:\n    def __init__(self, a, b): ...\nclass f(g):\n    {ARGS}", "Args for b"),
        (f"@dataclass\nclass f:\n    {ARGS}\n    a: int\n    b: int", "Args for b"),
        ("@dataclass\nclass f:\n    a: int", "f has no docstring"),
        ('class f:\n    """A thing."""\n    def run(self): ...', "f.run has no docstring"),
        ('class f(nn.Module):\n    """A layer."""\n    def forward(self): ...', "f.forward has no"),
        ('class f(nn.Module):\n    """A layer."""\n    def extra_repr(self): ...', None),
    ],
)
def test_a_gap_in_a_docstring_is_named(source, fault):
    scope = {"__name__": "torchsal"}
    exec(f"from dataclasses import dataclass\nfrom torch import nn\n{source}", scope)
    found = CHECK["faults_of"](scope["f"])
    assert [fault in line for line in found] == [True] if fault else found == []
