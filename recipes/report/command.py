"""Compare the runs in a folder: one self-contained page, with CSV and PNG files beside it."""

import argparse
import base64
import io
from collections.abc import Sequence
from importlib import resources
from pathlib import Path

from ..files import replacing, write_text
from ..runs import folder_name
from .collection import Family, collect


def main(parser: argparse.ArgumentParser, arguments: Sequence[str]) -> int:
    parser.description = __doc__
    parser.add_argument("folder", help="a sweep's folder, or any other with runs below it")
    parser.add_argument("--out", help="where the report goes (FOLDER/report)")
    options = parser.parse_args(arguments)
    folder = Path(options.folder).expanduser()
    page = write_report(
        folder, Path(options.out).expanduser() if options.out else folder / "report"
    )
    print(f"The report is {page}")
    return 0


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
                images[f"{file.stem}-{number}"] = file.read_bytes()
    for name, contents in images.items():
        with replacing(out / f"{folder_name(f'{family.title} {name}').lower()}.png") as stream:
            stream.write(contents)
    return {name: base64.b64encode(contents).decode() for name, contents in images.items()}
