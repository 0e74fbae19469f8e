"""Writing the report's page and the files beside it."""

import base64
from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from ..runs.files import replacing, write_figure, write_text
from ..runs.folder import folder_name
from . import labels
from .collection import Family, collect
from .figures import figures
from .latex import latex_table
from .tables import runs_csv, summary_csv, tables

_LONGEST_STEM = 70  # With three bytes to a character, a file name still has under 255.


def write_report(folder: Path, out: Path, renames: Mapping[str, str], order: Sequence[str]) -> Path:
    """Compare the runs below ``folder``, and return the path of the page."""
    families, notes = collect(folder)
    looks = [[group.look for group in family.groups] for family in families]
    labels.rename(looks, renames)
    labels.require_known("--order", order, looks)
    out.mkdir(parents=True, exist_ok=True)
    sections: dict[str, dict[str, Any]] = {}
    for number, family in enumerate(families, start=1):
        family.groups.sort(key=lambda group: group.look.place(order))
        stem = folder_name(family.title[:_LONGEST_STEM]).lower()
        while stem in sections:
            stem += f"-{number}"
        sections[stem] = _write_section(family, out, stem)
    write_text(out / "summary.csv", summary_csv(families))
    write_text(out / "runs.csv", runs_csv(families, folder))
    source = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    count = sum(len(group.results) for family in families for group in family.groups)
    about = {"name": folder.resolve().name, "count": count, "notes": notes}
    write_text(out / "index.html", template.render(sections=list(sections.values()), **about))
    if notes:
        print(f"{len(notes)} runs are left out; the page says why.")
    return out / "index.html"


def _write_section(family: Family, out: Path, stem: str) -> dict[str, Any]:
    """Write a family's tables and figures, and return what the page shows of them."""
    found = {table.name: table for table in tables(family)}
    for name, table in found.items():
        write_text(out / f"{stem}-{folder_name(name)}.tex", latex_table(family.title, table))
    if family.is_fit:
        files = {name: write_figure(out, f"{stem}-{name}", x) for name, x in figures(family)}
    else:
        files = _copy_figures(family, out, stem)
    images = {name: base64.b64encode(file.read_bytes()).decode() for name, file in files.items()}
    # A figure follows the table of its name. The curves have none, and follow the scores.
    names = dict.fromkeys(["scores", "curves", *found, *images])
    return {"title": family.title, "names": names, "tables": found, "images": images}


def _copy_figures(family: Family, out: Path, stem: str) -> dict[str, Path]:
    """A study has drawn its own figures. Returns the copies of its pictures, by name."""
    pictures = {}
    for number, group in enumerate(family.groups, start=1):
        for file in sorted(group.results[-1].path.iterdir()):
            # A link could put any of the reader's files into the report.
            if file.suffix in (".png", ".pdf") and file.is_file() and not file.is_symlink():
                name = f"{folder_name(file.stem).lower()}-{number}"
                with replacing(copy := out / f"{stem}-{name}{file.suffix}") as stream:
                    stream.write(file.read_bytes())
                if file.suffix == ".png":
                    pictures[name] = copy
    return pictures
