"""LightningCLI, with shipped configs, a ``rule`` section, and errors of one line."""

import json
import pkgutil
import re
import sys
from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass, field
from functools import cached_property, partial, update_wrapper
from pathlib import Path
from typing import Any, NoReturn

import yaml
from jsonargparse import set_parsing_settings
from lightning.pytorch import Callback, LightningDataModule, Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from torchsal.checks import as_number
from torchsal.lightning import FeedbackLearning

from ..class_paths import with_public_paths
from ..data.module import Images
from ..own_rules import constructor_arguments, create_rule, is_class_path, with_defaults
from ..runs import tracking
from ..runs.config_files import flattened, merged_layers, parse_value, read_config, rule_section
from .accelerators import passes_over_mps
from .checkpoints import AtomicCheckpointIO, LastEpoch, read_checkpoint
from .hardware import substrate_of
from .limits import check_nodes, check_settings, naming_the_largest_sizes
from .recording import Bookkeeping, RunLogger
from .trainer import RecipeTrainer

_DESCRIPTION = (
    "The first argument, or --config, is a YAML file or a shipped name such as symmnet/sal; a run "
    "folder there is the --ckpt_path. --trust-code lets that run import and build classes that are "
    "not torchsal's. --seed is short for --seed_everything, and --out for "
    "--trainer.default_root_dir. To list a recipe's own options, use --model.help "
    "torchsal_recipes.models.symmnet.SymmNet or --data.help torchsal_recipes.data.module.Images."
)
# The model's arguments that each kind of data module decides.
_FROM_THE_DATA = {
    "torchsal_recipes.data.module.": ["image_shape", "classes"],
    "torchsal_recipes.data.text.": ["vocabulary", "context"],
    "torchsal_recipes.data.sequences.": ["features", "classes"],
}
_BOILERPLATE = re.compile(
    r"Does not validate|Subtypes:|Errors:|Given value|Expected a (<class 'NoneType'>|path but)"
)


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
        every = self.options.get("every")
        usual = with_defaults({"name": self.name})["options"].get("every")
        if self.every_n_epochs and every not in (None, usual):
            raise ValueError(
                "rule.options.every counts optimizer steps, and has no effect beside "
                "rule.every_n_epochs. Set that to null."
            )
        return [
            FeedbackLearning(
                create_rule(self.name, **self.options),
                include=self.include,
                exclude=self.exclude,
                every_n_epochs=self.every_n_epochs,
                gradient_alignment=self.gradient_alignment,
            )
        ]


class _Parser(LightningArgumentParser):
    # Lightning calls it by its deprecated name.
    instantiate_classes = LightningArgumentParser.instantiate

    def add_class_arguments(self, *args: Any, **kwargs: Any) -> list[str]:
        # Otherwise a file named like a value, such as `auto`, is read as a config in its place.
        return super().add_class_arguments(*args, **kwargs | {"sub_configs": False})

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise ValueError(message) from ex


class RecipeCLI(LightningCLI):
    """Builds ``model``, ``datamodule`` and ``trainer``, and runs nothing.

    ``layers`` are configs, each on top of the last; ``overrides`` are command-line arguments.
    """

    trainer: RecipeTrainer

    def __init__(
        self, command: str, layers: Sequence[dict[str, Any]], overrides: Sequence[str]
    ) -> None:
        self.logger, self.books = RunLogger(), Bookkeeping()
        self.arguments = _arguments(layers, overrides)
        text = " ".join(self.arguments)
        # A user's own data module gives the number of classes, unless the config does.
        is_ours = any(path in text for path in _FROM_THE_DATA)
        self.counts_classes = not is_ours and not _sets_classes(layers, overrides)
        try:
            self._build(command)
        except (TypeError, ValueError) as error:
            raise ValueError(_condensed(str(error))) from error

    def _build(self, command: str) -> None:
        # A rule's options are untyped, and may name a PSP or a window.
        set_parsing_settings(instantiate_subclass_spec_in_any=True)
        super().__init__(
            run=False,
            trainer_class=RecipeTrainer,
            save_config_callback=None,
            seed_everything_default=0,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
            trainer_defaults={"default_root_dir": "runs", "devices": 1},
            parser_class=_Parser,
            parser_kwargs={
                "prog": f"torchsal {command}",
                "description": _DESCRIPTION,
                "allow_abbrev": False,
            },
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_class_arguments(RuleConfig, "rule")
        parser.add_argument(
            "--substrate",
            type=dict[str, Any] | None,
            default={},
            help="The hardware: a preset, or fields of Substrate, as in --substrate.gain 0.3.",
        )
        parser.add_argument(
            "--ckpt_path", type=str | None, help="A checkpoint, or a run folder, to start from."
        )
        parser.add_argument(
            "--wandb", type=tracking.Mode | None, help="Also log to Weights & Biases."
        )
        for name in linked_names(" ".join(self.arguments)):
            size = update_wrapper(partial(self._size_from_data, name), self._size_from_data)
            parser.link_arguments("data", f"model.init_args.{name}", size, apply_on="instantiate")
        if self.counts_classes:
            target = "model.init_args.classes"
            parser.link_arguments("data", target, self._count_classes, apply_on="instantiate")

    def _count_classes(self, data: LightningDataModule | None) -> Any:
        # torchvision's data sets keep the names of their classes in this attribute.
        classes = getattr(data, "classes", None)
        classes = len(classes) if isinstance(classes, Sized) else as_number(classes)
        return self.config.get("model.init_args.classes") if classes is None else classes

    def _size_from_data(self, name: str, data: LightningDataModule | None) -> Any:
        # Left to find an attribute missing, the parser prints the data module, and so runs all of
        # its loaders before it has been set up.
        return getattr(data, name, self.config.get(f"model.init_args.{name}"))

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        self.config = parser.parse_args(self.arguments)
        if (name := self.config.rule.name) and not is_class_path(name):
            self.config.rule.name = name.lower()
        check_settings(self.config.as_dict())

    def instantiate_classes(self) -> None:
        # The model takes its sizes from the data, and a checkpoint may have read that data in
        # another way. So our data modules get their state before the model is built.
        config, given = self.config, self.config.get("data")
        if given and given.class_path.startswith("torchsal_recipes.data."):
            data = pkgutil.resolve_name(given.class_path)(**given.init_args.as_dict())
            checkpoint = read_checkpoint(Path(config.ckpt_path)) if config.ckpt_path else {}
            if state := checkpoint.get(type(data).__qualname__):
                data.load_state_dict(state)
            # This reads the folders. Inside a link, their errors would be buried in the parser's.
            arguments_from_data(data)
            self.config = config.clone()
            self.config.data = data
        with naming_the_largest_sizes(config.as_dict()):
            super().instantiate_classes()
        self.config = config
        self.books.from_data = arguments_from_data(self.datamodule)

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The full config as plain values, from which the run can be repeated."""
        text = self.parser.dump(self.config, skip_unset=False, skip_validation=True)
        settings = with_public_paths(yaml.safe_load(text))
        if settings["rule"]["name"] is not None:
            settings["rule"] = with_defaults(settings["rule"])
        if isinstance(self.datamodule, Images):
            self.datamodule.correct_options(settings["data"].setdefault("init_args", {}))
        if self.counts_classes and "classes" in constructor_arguments(type(self.model)):
            arguments = settings["model"].setdefault("init_args", {})
            arguments["classes"] = self._count_classes(self.datamodule)
        return settings

    def portable_settings(self) -> dict[str, Any]:
        """The config without the trainer's defaults, whose keys vary with Lightning's version."""
        settings, defaults = self.settings, self.parser.get_defaults().trainer
        trainer = {k: v for k, v in settings["trainer"].items() if v != defaults.get(k)}
        return {**settings, "trainer": trainer, "ckpt_path": None}

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        given = self.config_init.trainer
        callbacks = [*self.config_init.rule.callbacks(), *_as_list(given.callbacks), self.books]
        if given.enable_checkpointing is not False and not given.fast_dev_run:
            callbacks.append(LastEpoch())
        loggers = [] if isinstance(given.logger, bool) else _as_list(given.logger)
        if given.enable_progress_bar is None:
            kwargs["enable_progress_bar"] = sys.stdout.isatty()
        if passes_over_mps(given.accelerator, self.model):
            kwargs["accelerator"] = "cpu"
        trainer = super().instantiate_trainer(
            callbacks=callbacks, logger=[self.logger, *loggers], **kwargs
        )
        check_nodes(trainer)
        if not given.plugins:
            trainer.strategy.checkpoint_io = AtomicCheckpointIO()
        return trainer


class CheckingCLI(RecipeCLI):
    """Refuses unknown keys, wrong types and a bad rule or substrate. It reads no data."""

    def instantiate_classes(self) -> None:
        parser = _Parser()
        parser.add_class_arguments(RuleConfig, "rule")
        rule = yaml.safe_load(self.parser.dump(self.config, skip_validation=True))["rule"]
        parser.instantiate(parser.parse_object({"rule": rule})).rule.callbacks()
        substrate_of(self.config.substrate)


def build_section(base: type, section: Mapping[str, Any]) -> Any:
    """Build a subclass of ``base`` from a ``class_path`` and its ``init_args``, as a fit does."""
    parser = _Parser()
    parser.add_subclass_arguments(base, "section")
    try:
        return parser.instantiate(parser.parse_object({"section": dict(section)})).section
    except (TypeError, ValueError) as error:
        reason = _condensed(str(error)).removeprefix("section").lstrip(".: ")
        raise ValueError(f"{section.get('class_path')} cannot be built: {reason}") from error


def arguments_from_data(data: LightningDataModule | None) -> dict[str, Any]:
    """Return the sizes that a data module offers a model, and that no config holds."""
    names = linked_names(f"{type(data).__module__}.")
    offered = {name: getattr(data, name) for name in names if hasattr(data, name)}
    # Checkpoints hold plain values only, and a user's shape may be made of NumPy's integers.
    return json.loads(json.dumps(offered, default=lambda value: value.tolist()))


def linked_names(text: str) -> list[str]:
    """List the arguments that a model takes from the data module whose path is in ``text``."""
    return next((x for path, x in _FROM_THE_DATA.items() if path in text), ["image_shape"])


def _sets_classes(layers: Sequence[Mapping[str, Any]], overrides: Sequence[str]) -> bool:
    keys = [key for layer in layers for key in flattened(layer)]
    keys += [word.removeprefix("--").partition("=")[0] for word in overrides]
    # The whole section may be one word, as in --model '{class_path: ..., init_args: ...}'.
    has_section = "model" in keys and any(re.search(r"\bclasses\W?:", x) for x in overrides)
    return has_section or not {"model.classes", "model.init_args.classes"}.isdisjoint(keys)


def _arguments(layers: Sequence[Mapping[str, Any]], overrides: Sequence[str]) -> list[str]:
    """Return the parser's arguments, in which the rule's sections have been merged into one.

    The parser would lay each over the last, and so leave a new rule the settings of the old.
    ``--rule`` and ``--rule.name`` count as a last config, so the order of the options is free.
    """
    sections = [{"rule": layer["rule"]} for layer in layers if "rule" in layer]
    options, words = [], list(overrides)
    while words:
        key, is_joined, text = (word := words.pop(0)).partition("=")
        if key not in ("--rule", "--rule.name") or not (is_joined or words):
            options.append(word)
            continue
        text = text if is_joined else words.pop(0)
        is_file = key == "--rule" and Path(text[:255]).is_file()
        value = read_config(text) if is_file else parse_value(text)
        sections.append({"rule": rule_section(value) if key == "--rule" else {"name": value}})
    configs = [{key: x for key, x in layer.items() if key != "rule"} for layer in layers]
    if rule := merged_layers(sections).get("rule"):
        configs.append({"rule": rule})
    texts = (json.dumps(with_public_paths(each), ensure_ascii=False) for each in configs if each)
    return [*(f"--config={text}" for text in texts), *options]


def _as_list(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple) else [value]


def _condensed(message: str) -> str:
    """Boil jsonargparse's tree of attempts down to the key, the reasons and the value."""
    key = ".".join(dict.fromkeys(re.findall(r'Parser key "(.+?)"', message)))
    key = key.removeprefix("config").lstrip(".")
    values = re.findall(r"(?:Got|Given) value: (.*)", message)
    reasons = []
    for line in message.splitlines():
        line = re.sub(r'Parser key ".+?":|\.? ?Got value: .*', "", line).strip(" -")
        if line and not _BOILERPLATE.match(line):
            reasons.append(re.sub(r"<class '(.+?)'>|typing\.", r"\1", line).rstrip("."))
    text = "; ".join(dict.fromkeys(reasons)).replace(":;", ":").replace("a int", "an int")
    if values and text.startswith("Expected"):
        text += f", but got {values[0][:80]!r}"
    return f"{key}: {text}." if key else f"{text}."
