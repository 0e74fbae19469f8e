"""From a stored run, config files and options to one config, in that order of precedence."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ..runs.config_files import config_name, flattened, merged, read_config, spelled_out
from ..runs.provenance import import_paths
from ..runs.yaml_text import parse_value, read_yaml
from . import checkpoints, trust
from .process import find_local_modules

#: A dotted key, and its value as it was typed.
Option = tuple[str, str]


class Request:
    """What the user has asked for. No class has been imported, and no value has been checked.

    Attributes:
        config: The result of all layers.
        name: That of the last config file, if there is one.
        from_files: The result of the config files alone.
        source: The checkpoint's file, if the user has named one.
        checkpoint: Its contents.
        stored: The config that it was trained with.
        given: The dotted keys that the user has set.
        replaced: The parts of ``stored`` that need trust, and that the user's own stand in for.
    """

    def __init__(
        self, files: Sequence[str], options: Sequence[Option], trust_code: bool = False
    ) -> None:
        layers = [read_config(name) for name in files]
        self.name = config_name(files[-1]) if files else None
        self.from_files = _combined(layers)
        if "grid" in self.from_files:
            raise ValueError(f"That config is a sweep. Run `torchsal sweep {files[-1]}`.")
        layers += _as_layers(options)
        self.given = {key for layer in layers for key in flattened(layer)}
        own = _combined(layers)
        path = own.pop("ckpt_path", None)
        self.source = checkpoints.find_checkpoint(str(path)) if path else None
        self.checkpoint = checkpoints.read_checkpoint(self.source) if self.source else {}
        self.stored = checkpoints.stored_config(self.checkpoint)
        # The working directory may be the stranger's folder, and libraries try optional imports.
        if trust_code or not self.source or any(import_paths(own)):
            find_local_modules()
        admitted, self.replaced = trust.admitted(self.stored, trust_code, self.given)
        last = {"ckpt_path": self.source and str(self.source.resolve())}
        self.config = _combined([admitted, *layers, last])


def _as_layers(options: Sequence[Option]) -> Iterator[dict[str, Any]]:
    # A new rule drops the settings before it, so it is chosen first.
    for key, text in sorted(options, key=lambda option: option[0] not in ("rule", "rule.name")):
        if key in ("substrate", "rule.options"):  # These are replaced as a whole.
            yield spelled_out({key: None})
        yield spelled_out({key: _value(key, text)})


def _value(key: str, text: str) -> Any:
    """Read what shapes the config. The rest stays text, since 2024 may be a number or a folder."""
    is_section = key in ("model", "data", "rule", "trainer")
    if is_section and text.endswith((".yaml", ".yml", ".json")):
        return read_yaml(Path(text))
    is_removal = text == "null" and ("." not in key or key == "rule.name")
    return parse_value(text) if is_removal or text.startswith(("[", "{")) else text


def _combined(layers: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
    """Lay each config over those before it. A key like ``trainer.callbacks+`` extends a list."""
    config: dict[str, Any] = {}
    for layer in layers:
        config = merged(config, layer)
        if isinstance(trainer := config.get("trainer"), dict):
            for key in [key for key in trainer if str(key).endswith("+")]:
                trainer[key[:-1]] = as_list(trainer.get(key[:-1])) + as_list(trainer.pop(key))
    return config


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]
