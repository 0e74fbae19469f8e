"""Limits on a config's size, which YAML's aliases or a pickle could blow up from a few bytes."""

from typing import Any

import yaml

MOST_CHARACTERS, MOST_VALUES, DEEPEST = 100_000, 10_000, 32


class TooLargeError(ValueError):
    def __init__(self, source: object) -> None:
        super().__init__(
            f"{source} is too large, or contains itself. With its aliases written out, a config "
            f"may have {MOST_CHARACTERS:,} characters, {MOST_VALUES:,} keys and values, and "
            f"{DEEPEST} levels."
        )


def check_size(config: Any, source: object) -> None:
    """Refuse a config, or its YAML nodes, that is past the limits or holds other than plain values.

    What is shared counts each time, and the walk ends at the first limit, so a cycle ends it too.
    """
    values = characters = 0
    waiting = [(config, 0)]
    while waiting:
        value, depth = waiting.pop()
        if isinstance(value, yaml.MappingNode):
            value = [each for pair in value.value for each in pair]
        elif isinstance(value, yaml.Node):
            value = value.value
        elif isinstance(value, dict):
            value = [*value, *value.values()]
        if isinstance(value, list | tuple):
            values += len(value)
            waiting += [(each, depth + 1) for each in value[:MOST_VALUES]]
        elif isinstance(value, str):
            characters += len(value)
        elif not isinstance(value, int | float | None):
            raise ValueError(
                f"{source} holds a value of type {type(value).__name__}. A config may hold only "
                "numbers, text, lists and sections."
            )
        if values > MOST_VALUES or characters > MOST_CHARACTERS or depth > DEEPEST:
            raise TooLargeError(source)
