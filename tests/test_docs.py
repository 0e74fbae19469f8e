"""The manual's code runs, and its links lead somewhere."""

import pkgutil
import re
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parent.parent
PAGES = {
    page: page.read_text("utf-8")
    for page in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
}
CODE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def pages_with(pattern):
    chosen = [page for page, text in PAGES.items() if pattern in text]
    return pytest.mark.parametrize(
        "page", chosen, ids=lambda page: page.relative_to(ROOT).as_posix()
    )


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


def exported_paths():
    """Yield the path of each name in an `__all__`, but for those that only the engine imports."""
    for folder, package in ("torchsal", "torchsal"), ("recipes", "torchsal_recipes"):
        for file in (ROOT / folder).rglob("*.py"):
            parts = file.relative_to(ROOT / folder).with_suffix("").parts
            module = ".".join([package, *parts]).removesuffix(".__init__")
            if "\n__all__" in file.read_text("utf-8"):
                yield from (f"{module}:{x}" for x in pkgutil.resolve_name(module).__all__)


def test_the_api_reference_has_every_public_name_once():
    paths = re.findall(r"^::: (\S+)", "\n".join(PAGES.values()), re.MULTILINE)
    listed = [id(pkgutil.resolve_name(":".join(path.rsplit(".", 1)))) for path in paths]
    public = [*exported_paths(), "torchsal:AlignmentMetric", "torchsal:load_run"]
    assert "torchsal.engine:Activity" in public
    assert [path for path in public if listed.count(id(pkgutil.resolve_name(path))) != 1] == []
