"""The manual's code runs, and its links lead somewhere."""

import inspect
import re
from operator import attrgetter
from pathlib import Path

import pytest

import torchsal

ROOT = Path(__file__).parent.parent
PAGES = {
    page: page.read_text("utf-8") for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
CODE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def pages_with(pattern):
    chosen = [page for page, text in PAGES.items() if pattern in text]
    return pytest.mark.parametrize("page", chosen, ids=lambda page: page.name)


@pages_with("```python")
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks, scope = CODE.findall(PAGES[page]), {"__name__": "manual"}
    assert len(blocks) == PAGES[page].count("```python")
    for block in blocks:
        exec(compile(block, page.name, "exec"), scope)


@pages_with("](")
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", CODE.sub("", PAGES[page])):
        target = (page.parent / path).resolve() if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_api_page_has_every_public_name_with_its_true_defaults():
    text = PAGES[ROOT / "docs" / "api.md"]
    assert set(torchsal.__all__) <= set(re.findall(r"`(\w+)", text))
    signatures = re.findall(r"(?:^\||,) `([\w.]+)\((.*?)\)`", text, re.MULTILINE)
    assert len(signatures) > 30
    for name, arguments in signatures:
        real = inspect.signature(attrgetter(name)(torchsal)).parameters
        shown = inspect.signature(eval(f"lambda {arguments}: None", dict(vars(torchsal))))
        for each in shown.parameters.values():
            assert (each.kind, each.default) == (real[each.name].kind, real[each.name].default), (
                name
            )
