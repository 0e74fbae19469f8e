"""Output that any locale can print, and that outlasts its reader."""

import codecs
import errno
import io
import os
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO

_IN_ASCII = {
    "°": " deg",
    "×": "x",
    "−": "-",
    "±": "+-",
    "·": "*",
    "→": "->",
    "√": "sqrt",
    "‖": "||",
}


@contextmanager
def any_reader() -> Iterator[None]:
    """Print in any locale, and go on if the reader leaves, as ``head`` does."""
    codecs.register_error("torchsal", _spelled_out)
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper) and not stream.encoding.lower().startswith("utf"):
            stream.reconfigure(errors="torchsal")
    output = _Output(sys.stdout)
    with redirect_stdout(output), redirect_stderr(_Output(sys.stderr)):
        try:
            yield
        finally:
            output.flush()


def _spelled_out(error: Any) -> tuple[str, int]:
    def spelled(letter: str) -> str:
        if (name := unicodedata.name(letter, "")).startswith("GREEK"):
            return name.split()[-1].lower()
        plain = unicodedata.normalize("NFKD", letter).encode("ascii", "ignore").decode()
        return _IN_ASCII.get(letter, plain or "?")

    return "".join(map(spelled, error.object[error.start : error.end])), error.end


class _Output:
    """Once its pipe has closed or its disk is full, it writes to nowhere, and the run goes on."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        self._try(self._stream.write, text)
        return len(text)

    def flush(self) -> None:
        self._try(self._stream.flush)

    def _try(self, action: Any, *arguments: str) -> None:
        try:
            action(*arguments)
        except OSError as error:
            # Python flushes the stream again at exit, so the descriptor itself has to change.
            os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())
            # Windows reports a closed pipe as an invalid argument.
            if error.errno not in (errno.EPIPE, errno.EINVAL):
                print(f"torchsal: further output is lost ({error.strerror}).", file=sys.stderr)
