"""Checking a config against the signatures of its classes, and building them."""

import argparse
import pkgutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from typing import Any

import yaml
from jsonargparse import ArgumentError, ArgumentParser, Namespace, set_loader, set_parsing_settings
from lightning.pytorch import Callback, LightningDataModule, LightningModule

from torchsal import Substrate
from torchsal.lightning import FeedbackLearning

from ..class_paths import with_public_paths
from ..own_rules import create_rule, is_class_path, with_defaults
from ..runs import tracking
from ..runs.yaml_text import parse_value
from .sizes import naming_the_largest_sizes, refuse_absurd_numbers
from .trainer import RecipeTrainer

_BASES = {"model": LightningModule, "data": LightningDataModule}
#: The model's arguments that a data module decides, where they are not those of images.
_FROM_DATA = {
    "torchsal_recipes.data.text.Text": ("vocabulary", "context"),
    "torchsal_recipes.data.sequences.Events": ("features", "classes"),
    "torchsal_recipes.data.sequences.Speech": ("features", "classes"),
}
_SUBSTRATE = "The hardware: a preset, or fields of Substrate, as in --substrate.gain 0.3."

# The parser tries each text as YAML, which must be read like a file and within the same limits.
set_loader("torchsal", parse_value)


@dataclass
class RuleConfig:
    """The rule that learns the feedback weights.

    Args:
        name: bp, fa, kp, sal, sal_paper or any other name in torchsal.rules.RULES, or a class
            of your own as my_module.MyRule. With null there is no rule, and B stays as drawn.
            Another rule than the config's inherits none of its layers, schedule and options.
        include: name patterns of the layers that it learns in. By default, all.
        exclude: name patterns of layers to leave out.
        every_n_epochs: run a phase before every n-th epoch, and none on optimizer steps.
        gradient_alignment: log each layer's angle between its gradient and backpropagation's.
        options: the rule's own arguments, as in --rule.options.steps 64000.
    """

    name: str | None = None
    include: list[str] | str | None = None
    exclude: list[str] | str | None = None
    every_n_epochs: int | None = None
    options: dict[str, Any] = field(default_factory=dict)
    gradient_alignment: bool = False

    def callbacks(self) -> list[Callback]:
        if self.name is None:
            if self != RuleConfig():
                raise ValueError("The rule section has settings but no rule. Set rule.name.")
            return []
        usual = with_defaults({"name": self.name})["options"].get("every")
        if self.every_n_epochs and self.options.get("every") not in (None, usual):
            raise ValueError(
                "rule.options.every counts optimizer steps, and has no effect beside "
                "rule.every_n_epochs. Set that to null."
            )
        scope = {key: x for key, x in vars(self).items() if key not in ("name", "options")}
        return [FeedbackLearning(create_rule(self.name, **self.options), **scope)]


class ParsedConfig:
    """A config whose keys and types are right. It has read no data and built nothing.

    Attributes:
        classes: The class of each section.
        settings: Every setting as a plain value, from which the run can be repeated.
    """

    def __init__(self, config: Mapping[str, Any]) -> None:
        config = {key: x for key, x in with_public_paths(config).items() if x is not None}
        self._sections = {name: config[name] for name in _BASES if name in config}
        self.classes = {name: class_of(name, x) for name, x in self._sections.items()}
        self.classes |= {"rule": RuleConfig, "trainer": RecipeTrainer}
        # The parser gets a class's arguments as a group, so that its errors name them in full.
        config |= {name: x.get("init_args", {}) for name, x in self._sections.items()}
        for name in self.classes:  # The parser would take a text for the name of a file.
            if not isinstance(config.get(name, {}), dict):
                raise ValueError(f"{name} must be a section of keys, but is {config[name]!r}.")
        left_to_data = {*taken_from(self._sections.get("data"))} - {*config.get("model", ())}
        self.parser = self._parser(left_to_data)
        try:
            self._values = self.parser.parse_object({k: x for k, x in config.items() if x != {}})
        except ArgumentError as error:
            raise ValueError(str(error)) from error
        self.settings = self._settings()
        refuse_absurd_numbers(self.settings)

    def build(self, name: str, **more: Any) -> Any:
        """Build a section's class, with ``more`` in place of its own arguments."""
        extras = self._sections.get(name, {}).get("dict_kwargs", {})
        with self.building(name):
            return self.classes[name](**(self.arguments(name) | extras | more))

    def rule_callbacks(self) -> list[Callback]:
        with self.building("rule"):
            return self.build("rule").callbacks()

    def arguments(self, name: str) -> dict[str, Any]:
        """Return a section's arguments, with the classes among them built."""
        section = Namespace({name: self._values.get(name, Namespace())})
        with self.building(name):
            return self.parser.instantiate(section).as_dict().get(name, {})

    @contextmanager
    def building(self, name: str) -> Iterator[None]:
        """A constructor can stumble over a value in any way, and the user needs the section."""
        try:
            with naming_the_largest_sizes(self.settings):
                yield
        except (ValueError, OSError, MemoryError, ImportError):
            raise
        except Exception as error:
            raise ValueError(f"The {name} cannot be built: {error}") from error

    def _parser(self, left_to_data: set[str]) -> ArgumentParser:
        # A rule's options are untyped, and may name a PSP or a window.
        set_parsing_settings(instantiate_subclass_spec_in_any=True)
        parser = ArgumentParser(
            usage=argparse.SUPPRESS,
            description="The defaults below are the classes' own. --print_config has the config's.",
            add_help=False,
            exit_on_error=False,
            parser_mode="torchsal",
        )
        parser.add_argument("--seed_everything", type=bool | int, default=0)
        for name, each in self.classes.items():
            skip = left_to_data if name == "model" else None
            parser.add_class_arguments(each, name, skip=skip, fail_untyped=False, instantiate=False)
        parser.set_defaults({"trainer.default_root_dir": "runs", "trainer.devices": 1})
        parser.add_argument("--substrate", type=dict[str, Any], default={}, help=_SUBSTRATE)
        parser.add_argument("--ckpt_path", type=str | None)
        parser.add_argument("--wandb", type=tracking.Mode | None)
        return parser

    def _settings(self) -> dict[str, Any]:
        text = self.parser.dump(self._values, "yaml", skip_unset=False, skip_validation=True)
        settings = with_public_paths(yaml.safe_load(text))
        for name, section in self._sections.items():
            settings[name] = section | {"init_args": settings.get(name) or {}}
        if (name := settings["rule"]["name"]) is not None:
            name = name if is_class_path(name) else name.lower()
            settings["rule"] = with_defaults(settings["rule"] | {"name": name})
        return settings | {"data": settings.get("data")}


def class_of(name: str, section: Any) -> type:
    """Import the class of the section ``model`` or ``data``."""
    if not isinstance(section, dict) or not (path := section.get("class_path")):
        raise ValueError(f"The {name} names no class. Give a config first, or {name}.class_path.")
    try:
        found = pkgutil.resolve_name(path)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise ValueError(
            f"The {name} {path} cannot be imported ({error}). Work in the folder that holds its "
            "module, or add that folder to PYTHONPATH."
        ) from error
    if not (isinstance(found, type) and issubclass(found, _BASES[name])):
        raise ValueError(f"The {name} {path} is not a subclass of {_BASES[name].__name__}.")
    return found


def taken_from(data: Any) -> tuple[str, ...]:
    """List the arguments that a model takes from the data module of this section."""
    if not isinstance(data, dict):
        return ()
    return _FROM_DATA.get(str(data.get("class_path")), ("image_shape", "classes"))


def substrate_of(section: Mapping[str, Any] | None) -> Substrate:
    """The section has the fields of ``Substrate``, on top of a ``preset`` if it names one."""
    changes = dict(section or {})
    known = ["preset", *(each.name for each in fields(Substrate))]
    if unknown := [key for key in changes if key not in known]:
        raise ValueError(f"There is no substrate.{unknown[0]}. Use one of: {', '.join(known)}.")
    preset = changes.pop("preset", None)
    return Substrate(**changes) if preset is None else Substrate.preset(preset, **changes)
