"""Writing files so that neither a crash nor a full disk leaves half of one."""

import errno
import io
import os
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LONGEST_WRITE_SECONDS = 3600


@contextmanager
def explaining_full_disk(path: Path | None = None) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise OSError(
            f"There is no space on the disk to write {path or error.filename or 'the results'} "
            f"({error.strerror}). Free some space, or give --out a folder on another disk. What "
            "was saved before is unchanged."
        ) from error


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a stream whose contents replace ``path`` in one move, once they are all on disk."""
    # On a file, writers such as torch.save would hide a full disk behind an error of their own.
    yield (contents := io.BytesIO())
    # A rename is atomic only within a file system, so the draft lies beside its target.
    draft = path.with_name(f".{path.name[:100]}.{secrets.token_hex(8)}.part")
    try:
        with explaining_full_disk(path), draft.open("xb") as stream:
            stream.write(contents.getbuffer())
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as stream:
        stream.write(text.encode())


def write_figure(folder: Path, name: str, figure: "Figure") -> Path:
    """Write ``name.pdf`` and ``name.png``, and return the latter's path."""
    import matplotlib  # Late, since `torchsal --help` loads this module.

    with replacing(picture := folder / f"{name}.png") as stream:
        figure.savefig(stream, format="png", dpi=110)
    figure.set_layout_engine("none")  # Laying it out again would take longer than drawing it.
    # Publishers refuse Matplotlib's default, Type 3 fonts. Type 42 is TrueType.
    with matplotlib.rc_context({"pdf.fonttype": 42}), replacing(folder / f"{name}.pdf") as stream:
        figure.savefig(stream, format="pdf", dpi=200, metadata={"CreationDate": None})
    return picture


def remove_abandoned_drafts(folder: Path) -> None:
    """Delete the ``.part`` files of writers that were killed."""
    for draft in folder.glob(".*.*.part"):
        with suppress(OSError):  # The folder may be read-only, or another run may tidy it too.
            if time.time() - draft.stat().st_mtime > _LONGEST_WRITE_SECONDS:
                draft.unlink()


def refuse_links(*paths: Path) -> None:
    """Refuse to write through a link, by which someone else's folder could choose the place."""
    for path in filter(Path.is_symlink, paths):
        raise ValueError(
            f"{path} is a symbolic link, and torchsal would write through it. Remove it, or give "
            "another --out."
        )
