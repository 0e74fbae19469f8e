"""Compare the runs in a folder: one self-contained page, with CSV and PNG files beside it."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from ..report.page import write_report
from ..runs.files import refuse_links


def main(parser: argparse.ArgumentParser, arguments: Sequence[str]) -> int:
    parser.description = __doc__
    parser.add_argument("folder", help="a sweep's folder, or any other with runs below it")
    parser.add_argument("--out", help="where the report goes (FOLDER/report)")
    options = parser.parse_args(arguments)
    folder = Path(options.folder).expanduser()
    if not options.out:
        refuse_links(folder / "report")
    page = write_report(folder, Path(options.out or folder / "report").expanduser())
    print(f"The report is {page}")
    return 0
