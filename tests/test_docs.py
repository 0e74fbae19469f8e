"""The manual's code runs, and its links lead somewhere."""

import re
from pathlib import Path

import pytest
import torch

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
@pytest.mark.parametrize("seed", [0, *(pytest.param(x, marks=pytest.mark.slow) for x in (1, 2, 3))])
def test_the_code_runs(page, seed, tmp_path, monkeypatch):
    torch.manual_seed(seed)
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


def test_the_api_page_has_every_public_name():
    listed = re.findall(r"^::: torchsal\.(\w+)", PAGES[ROOT / "docs" / "api.md"], re.MULTILINE)
    assert set(torchsal.__all__) <= set(listed)
