"""Writing the report's page and the files beside it."""

import base64
import io
from importlib import resources
from pathlib import Path

from ..runs.files import replacing, write_text
from ..runs.folder import folder_name
from .collection import Family, collect


def write_report(folder: Path, out: Path) -> Path:
    import jinja2

    from . import tables

    families, notes = collect(folder)
    out.mkdir(parents=True, exist_ok=True)
    sections = [
        {"title": each.title, "tables": tables.page_tables(each), "images": _images(each, out)}
        for each in families
    ]
    write_text(out / "summary.csv", tables.summary_csv(families))
    write_text(out / "runs.csv", tables.runs_csv(families, folder))
    source = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    count = sum(len(group.results) for family in families for group in family.groups)
    text = template.render(name=folder.resolve().name, count=count, sections=sections, notes=notes)
    write_text(out / "index.html", text)
    if notes:
        print(f"{len(notes)} runs are left out; the page says why.")
    return out / "index.html"


def _images(family: Family, out: Path) -> dict[str, str]:
    """Write a family's figures, and return each as base64. A study has drawn its own."""
    from .figures import figures

    images = {}
    if family.is_fit:
        for name, figure in figures(family).items():
            picture = io.BytesIO()
            figure.savefig(picture, format="png", dpi=100)
            images[name] = picture.getvalue()
    else:
        for number, group in enumerate(family.groups, start=1):
            for file in sorted(group.results[-1].path.glob("*.png")):
                if not file.is_symlink():  # It could put any of the reader's files on the page.
                    images[f"{file.stem}-{number}"] = file.read_bytes()
    for name, contents in images.items():
        with replacing(out / f"{folder_name(f'{family.title} {name}').lower()}.png") as stream:
            stream.write(contents)
    return {name: base64.b64encode(contents).decode() for name, contents in images.items()}
