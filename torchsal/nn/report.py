"""A result for each layer, which prints as a table."""

from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import ClassVar, TypeVar

Entry = TypeVar("Entry")


class LayerReport(Mapping[str, Entry]):
    """A read-only mapping from layer name to entry, which prints as a table."""

    #: The headings after "layer", and how their cells are aligned.
    columns: ClassVar[tuple[str, ...]]
    justify: ClassVar[str] = "<"
    #: A last line.
    footer = ""
    #: Other names that an entry answers to, such as that of a layer with tied weights.
    aliases: Mapping[str, str] = MappingProxyType({})

    def __init__(self, entries: Mapping[str, Entry]) -> None:
        self._entries = dict(entries)

    def cells(self, entry: Entry) -> tuple[str, ...]:
        """Format a layer's entry as a text for each of ``columns``."""
        raise NotImplementedError

    def __getitem__(self, name: str) -> Entry:
        name = self.aliases.get(name, name)
        if name not in self._entries:
            raise KeyError(f"There is no layer {name!r}. The layers are {list(self)}.")
        return self._entries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        rows = [("layer", *self.columns), *((name, *self.cells(self[name])) for name in self)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        formats = [f"{self.justify if at else '<'}{width}" for at, width in enumerate(widths)]
        lines = ["  ".join(map(format, row, formats)).rstrip() for row in rows]
        return "\n".join([*lines, self.footer]).rstrip()
