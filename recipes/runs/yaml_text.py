"""Reading YAML as people mean it, within limits that aliases or a pickle could otherwise burst."""

import re
from pathlib import Path
from typing import Any

import yaml

MOST_CHARACTERS, MOST_VALUES, DEEPEST = 100_000, 10_000, 32

# Text from a web page brings no-break spaces, and an editor may leave tabs at the end of a line.
_BLANK = re.compile(r"\xa0|\t[ \t]{0,80}[#\r\n\0]")


class TooLargeError(ValueError):
    def __init__(self, source: object) -> None:
        super().__init__(
            f"{source} is too large, or contains itself. With its aliases written out, a config "
            f"may have {MOST_CHARACTERS:,} characters, {MOST_VALUES:,} keys and values, and "
            f"{DEEPEST} levels."
        )


class _Loader(yaml.SafeLoader):
    """Reads 1e-3 as a number and 010 as ten, and refuses a repeated or empty key."""

    def peek(self, index: int = 0) -> str:
        return " " if _BLANK.match(self.buffer, self.pointer + index) else super().peek(index)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = []
        for key, value in node.value:
            if key.value in seen:
                problem = f"the key {key.value!r} is given twice"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            # A section whose lines are commented out would otherwise erase the inherited one.
            if value.tag.endswith(":null") and not value.value:
                problem = f"{key.value!r} has no value. Give it one, write null, or remove the line"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            seen.append(key.value)
        return super().construct_mapping(node, deep)

    def construct_integer(self, node: Any) -> int:
        is_decimal = re.fullmatch(r"[-+]?\d+", node.value)
        return int(node.value) if is_decimal else self.construct_yaml_int(node)


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_integer)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda _, node: node.value)
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float",
    re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"),
    list("-+.0123456789"),
)


def read_yaml(path: Path) -> Any:
    with path.open("rb") as stream:
        contents = stream.read(4 * MOST_CHARACTERS + 4)
    try:
        return _load(contents, path)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else "?"
        problem = "use spaces, not tabs" if "'\\t'" in str(error.problem) else error.problem
        raise ValueError(f"{path}, line {line}: {problem}.") from error
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not text in UTF-8 ({error}). Save it as UTF-8.") from error


def parse_value(text: str) -> Any:
    """Read a word of the command line as a config file would. What is not YAML stays text."""
    try:
        return _load(text, f"The value {text[:40]!r}")
    except yaml.YAMLError:
        return text


def _load(text: str | bytes, source: object) -> Any:
    loader = _Loader(text)
    if len(loader.buffer) > MOST_CHARACTERS:
        raise TooLargeError(source)
    try:
        node = loader.get_single_node()
    except RecursionError:
        raise TooLargeError(source) from None
    check_size(node, source)  # before anything is built, since a merge key copies its aliases
    check_size(value := node and loader.construct_document(node), source)
    return value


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
