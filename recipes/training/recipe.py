"""Building the data module, the model and the trainer of a config."""

import json
import sys
from collections.abc import Mapping, Sized
from typing import Any

from lightning.pytorch import LightningDataModule, LightningModule, seed_everything

from torchsal import Rule
from torchsal.checks import as_number, whole_number
from torchsal.lightning import FeedbackLearning

from ..class_paths import OWN_CLASSES
from ..data.module import Images
from ..own_rules import constructor_arguments
from .checkpoints import AtomicCheckpointIO, LastEpoch
from .parsing import ParsedConfig, taken_from
from .recording import Bookkeeping, RunLogger
from .request import as_list
from .trainer import RecipeTrainer, passes_over_mps

_LARGEST_SEED = 2**32 - 1  # NumPy takes no larger one.


class Recipe:
    """The objects of a run, which has not started. ``checkpoint`` is what it will start from."""

    def __init__(self, config: Mapping[str, Any], checkpoint: Mapping[str, Any]) -> None:
        parsed = ParsedConfig(config)
        if "model" not in parsed.classes:
            raise ValueError("There is no model. Name a config first, such as symmnet/sal.")
        self.settings = parsed.settings
        self.settings["seed_everything"] = _seeded(self.settings["seed_everything"])
        self.datamodule = build_data(parsed, checkpoint)
        sizes = self._sizes(parsed.classes["model"])
        self.model: LightningModule = parsed.build("model", **sizes)
        # Lightning's keys vary with its version, so a checkpoint keeps only those that were set.
        usual = parsed.parser.get_defaults().trainer
        changed = {key: x for key, x in self.settings["trainer"].items() if x != usual.get(key)}
        stored = self.settings | {"trainer": changed, "ckpt_path": None}
        self.logger, self.books = RunLogger(), Bookkeeping(stored, _plain(sizes))
        self.trainer = self._build_trainer(parsed)

    @property
    def rules(self) -> list[Rule]:
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        return [each.rule for each in callbacks if isinstance(each, FeedbackLearning)]

    def _sizes(self, model: type) -> dict[str, Any]:
        """Return the model's arguments that the data decides."""
        data, configured = self.settings["data"], self.settings["model"]["init_args"]
        sizes = sizes_of(self.datamodule, data, model)
        for name in sizes.keys() & configured.keys():
            # A user's data module may mean anything by `classes`, so there the config wins.
            if name == "classes" and data["class_path"] not in OWN_CLASSES:
                del sizes[name]
            elif configured[name] != _plain(sizes[name]):
                raise ValueError(
                    f"model.{name} is {configured[name]}, but the data has {sizes[name]}. Leave "
                    "it out."
                )
        return sizes

    def _build_trainer(self, parsed: ParsedConfig) -> RecipeTrainer:
        given = parsed.arguments("trainer")
        callbacks = [*parsed.rule_callbacks(), *as_list(given["callbacks"]), self.books]
        if given["enable_checkpointing"] is not False and not given["fast_dev_run"]:
            callbacks.append(LastEpoch())
        loggers = [] if isinstance(given["logger"], bool) else as_list(given["logger"])
        given |= {"callbacks": callbacks, "logger": [self.logger, *loggers]}
        if given["enable_progress_bar"] is None:
            given["enable_progress_bar"] = sys.stdout.isatty()
        if passes_over_mps(given["accelerator"], self.model):
            given["accelerator"] = "cpu"
        with parsed.building("trainer"):
            trainer = RecipeTrainer(**given)
        if not given["plugins"]:
            trainer.strategy.checkpoint_io = AtomicCheckpointIO()
        return trainer


def build_data(parsed: ParsedConfig, checkpoint: Mapping[str, Any]) -> LightningDataModule | None:
    if not (section := parsed.settings["data"]):
        return None
    # A model is built for the size of the images, so its own wish must be known before.
    wish, size = getattr(parsed.classes.get("model"), "image_size_for", None), {}
    if wish and parsed.classes["data"] is Images and section["init_args"]["size"] is None:
        size = {"size": wish(**parsed.arguments("model"))}
    section["init_args"] |= size
    data = parsed.build("data", **size)
    # Ours take from a checkpoint what its model depends on, or refuse files that have changed.
    if section["class_path"] in OWN_CLASSES and (state := checkpoint.get(type(data).__qualname__)):
        data.load_state_dict(state)
    if hasattr(data, "correct_options"):
        data.correct_options(section["init_args"])
    return data


def sizes_of(data: LightningDataModule | None, section: Any, model: type) -> dict[str, Any]:
    """Return the sizes that a data module offers, and that a model's class takes."""
    offered = {name: getattr(data, name, None) for name in taken_from(section)}
    # torchvision's data sets keep the names of their classes in this attribute.
    if isinstance(names := offered.get("classes"), Sized):
        offered["classes"] = len(names)
    accepted = constructor_arguments(model)
    return {name: as_number(x) for name, x in offered.items() if x is not None and name in accepted}


def _plain(sizes: Any) -> Any:
    """A checkpoint holds plain values only, and a user's shape may be made of NumPy's integers."""
    return json.loads(json.dumps(sizes, default=lambda value: value.tolist()))


def _seeded(seed: bool | int) -> bool | int:
    """Seed all generators, and return the seed. As in Lightning, True leaves the choice to it."""
    if isinstance(seed, bool):
        return seed and seed_everything(workers=True, verbose=False)
    whole_number("seed_everything (--seed)", seed, 0, _LARGEST_SEED)
    return seed_everything(seed, workers=True, verbose=False)
