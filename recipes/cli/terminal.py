"""How the command line shares the machine and its output. The library changes no such setting."""

import codecs
import io
import os
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO

# GCC's OpenMP spins 300,000 times after each operation, and Intel's and LLVM's for 200 ms.
_BRIEF_SPINNING = {"GOMP_SPINCOUNT": "300", "KMP_BLOCKTIME": "1"}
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


def share_the_cores() -> None:
    """An idle thread that spins takes the core from another job, whose own thread then holds ours.

    OpenMP reads this once, when torch loads it.
    """
    if "torch" not in sys.modules and "OMP_WAIT_POLICY" not in os.environ:
        for name, value in _BRIEF_SPINNING.items():
            os.environ.setdefault(name, value)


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
    """Once its pipe has closed, it writes to nowhere, so that a long run is not lost."""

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
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())
