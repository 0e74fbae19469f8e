"""Make the site from pages and docstrings that are written to be read in a checkout."""

import re
from pathlib import Path
from typing import Any

from griffe import Extension
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent
_PAGES_AT_THE_ROOT = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "CONTRIBUTING.md",
    "CHANGELOG.md": "CHANGELOG.md",
}
_LINKED = ("LICENSE", "CITATION.cff", "examples/brian2_device.py", "recipes/data/sample")


def on_files(files: Files, config: Any) -> Files:
    for name, page in _PAGES_AT_THE_ROOT.items():
        text = (ROOT / name).read_text("utf-8").replace("](docs/", "](")
        files.append(File.generated(config, page, content=text))
    for name in _LINKED:
        for path in (ROOT / name).glob("[LR]*") if (ROOT / name).is_dir() else [ROOT / name]:
            own = path.relative_to(ROOT).as_posix()
            files.append(File.generated(config, own, content=path.read_bytes()))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Keep links out of ``docs`` inside the site, to whose root their targets are copied."""
    return markdown if "/" in page.file.src_uri else markdown.replace("](../", "](")


class AsMarkdown(Extension):
    """Drop reStructuredText's roles, and fence the examples."""

    def on_instance(self, *, obj: Any, **_: Any) -> None:
        if obj.docstring:
            text = re.sub(r":(class|func|meth):`~?", "`", obj.docstring.value)
            text = text.replace("::\n", ":\n")
            example = r"(?m)^( *)>>> .*(\n\1.+)*"
            obj.docstring.value = re.sub(example, r"\1```pycon\n\g<0>\n\1```", text)
