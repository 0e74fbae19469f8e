"""Writing files so that neither a crash nor a full disk leaves half of one."""

import errno
import os
import platform
import re
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# A draft is named after its target and its writer. Earlier releases left the machine out.
_DRAFT = re.compile(r"\..+\.(?P<process>\d{1,9})(@(?P<machine>[\w-]*))?\.part")
_MACHINE = re.sub(r"[^\w-]", "-", platform.node())[:64]
_LONGEST_PAUSE_SECONDS = 3600


class DiskFullError(OSError):
    """A write failed for lack of space. The message names the remedy."""


@contextmanager
def explaining_full_disk(path: Path | None = None) -> Iterator[None]:
    """Turn any error that a lack of space has caused into a :class:`DiskFullError`.

    Writers such as ``torch.save`` fail once more while they clean up, and so hide the system's
    error behind one of their own.
    """
    try:
        yield
    except DiskFullError:
        raise
    except Exception as error:
        cause: BaseException | None = error
        while cause and not (isinstance(cause, OSError) and cause.errno in _NO_SPACE):
            cause = cause.__context__
        if not isinstance(cause, OSError):
            raise
        full = DiskFullError(
            f"There is no space on the disk to write {path or cause.filename or 'the results'} "
            f"({cause.strerror}). Free some space, or give --out a folder on another disk. What "
            "was saved before is unchanged."
        )
        full.errno = cause.errno
        raise full from error


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a stream whose contents replace ``path`` in one move, once they are all on disk."""
    remove_abandoned_drafts(path.parent)
    # A rename is atomic only within a file system, so the draft lies beside its target.
    draft = path.with_name(f".{path.name[:100]}.{os.getpid()}@{_MACHINE}.part")
    try:
        with explaining_full_disk(path):
            draft.unlink(missing_ok=True)  # Opening would follow a link of that name.
            with draft.open("xb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as stream:
        stream.write(text.encode())


def refuse_links(*paths: Path) -> None:
    """Refuse to write through a link, by which someone else's folder could choose the place."""
    for path in filter(Path.is_symlink, paths):
        raise ValueError(
            f"{path} is a symbolic link, and torchsal would write through it. Remove it, or give "
            "another --out."
        )


def remove_abandoned_drafts(folder: Path) -> None:
    """Delete the ``.part`` files of writers that were killed, and keep those in use."""
    for draft in folder.glob(".*.part"):
        # The folder may be read-only, or another run may tidy it at the same time.
        with suppress(OSError):
            if _is_abandoned(draft):
                draft.unlink()


def _is_abandoned(draft: Path) -> bool:
    if not (writer := _DRAFT.fullmatch(draft.name)):
        return False
    # On another machine we cannot see the writer, and on Windows a signal would interrupt it.
    if writer["machine"] in (None, _MACHINE) and sys.platform != "win32":
        try:
            os.kill(int(writer["process"]), 0)
        except ProcessLookupError:
            return True
        except PermissionError:
            pass  # The number belongs to another user's process.
    return time.time() - draft.stat().st_mtime > _LONGEST_PAUSE_SECONDS
