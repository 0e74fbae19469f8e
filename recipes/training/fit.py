"""The commands fit, validate and test."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lightning.pytorch.utilities.model_helpers import is_overridden

from torchsal import SAL, OnlineSAL, Rule, plot
from torchsal.lightning import FeedbackLearning
from torchsal.metrics import alignment
from torchsal.nn.layers.finding import named_layers

from ..migrations import guessed_keys
from ..runs.config_files import config_name, flattened, merged_layers, parse_value, read_config
from ..runs.curves import learning_curves
from ..runs.folder import Run
from ..runs.locations import data_locations
from ..runs.own_code import own_modules
from ..runs.plain_text import as_label
from . import accelerators, checkpoints, process, requeue, trust
from .data_source import data_notes
from .hardware import MoveToSubstrate, substrate_of
from .limits import naming_the_largest_sizes
from .naming import true_name
from .parsing import RecipeCLI


def run_recipe(command: str, arguments: Sequence[str]) -> Run | None:
    """Run ``torchsal COMMAND ARGUMENTS``. Returns the run, or None on all ranks but the first."""
    process.keep_freed_memory()
    process.quieten_lightning()
    own, overrides = _split_arguments(command, arguments)
    layers = [read_config(name) for name in own.config]
    if any("grid" in layer for layer in layers):
        raise ValueError(f"That config is a sweep. Run `torchsal sweep {own.config[-1]}`.")
    given = own.ckpt_path or next(
        (c["ckpt_path"] for c in layers[::-1] if c.get("ckpt_path")), None
    )
    source = checkpoints.find_checkpoint(str(given)) if given else None
    checkpoint = checkpoints.read_checkpoint(source) if source else {}
    keys, configured = _given_keys(layers, overrides), merged_layers(layers)
    if command != "fit" and any(word.startswith("--rule") for word in overrides):
        raise ValueError(f"--rule has no effect on `torchsal {command}`, which trains nothing.")
    # The working directory may be the stranger's folder, and libraries try optional imports.
    if own.trust_code or not source or _may_name_a_class(layers, overrides):
        process.find_local_modules()
    replaced: dict[str, Any] = {}
    if stored := checkpoints.stored_config(checkpoint):
        base, replaced = trust.admitted(stored, own.trust_code, keys)
        layers.insert(0, base)
    if not layers and not overrides:
        raise ValueError(f"Nothing to {command}. Try `torchsal {command} --config symmnet/sal`.")
    if source:
        overrides.append(f"--ckpt_path={source.resolve()}")
    if own.out:
        overrides.append(f"--trainer.default_root_dir={own.out}")

    cli = RecipeCLI(command, layers, overrides)
    config = cli.settings
    trust.refuse_differences(replaced, config, keys)
    if command == "fit" and stored:
        recipe = {"model": cli.model, "data": cli.datamodule}
        checkpoints.refuse_changes(stored, config, recipe, guessed_keys(checkpoint) - keys)
    if command != "fit" and source is None:
        raise ValueError(f"There is no trained model to {command}. Give a run as --ckpt_path.")
    substrate = substrate_of(config["substrate"])
    if stored and substrate != (earlier_substrate := substrate_of(stored.get("substrate"))):
        if command == "fit":
            raise ValueError(
                f"substrate cannot change on resuming: the checkpoint has {earlier_substrate}, not "
                f"{substrate}. Keep it, or start a new run without --ckpt_path."
            )
        cli.trainer.callbacks.insert(0, MoveToSubstrate(substrate))  # type: ignore[attr-defined]
    elif not substrate.is_ideal:
        substrate.apply(cli.model)
    name = checkpoint["torchsal"]["name"] if stored else type(cli.model).__name__
    if own.config:
        name = true_name(config_name(own.config[-1]), configured, config)
    name += "_follow" * (_follows(cli) and "follow" not in name)
    cli.books.name, cli.books.config = name, cli.portable_settings()

    out, job = Path(cli.trainer.default_root_dir), requeue.slurm_job([command, *cli.arguments])
    if job and (own_checkpoint := requeue.own_checkpoint(out, job)):
        source, checkpoint = own_checkpoint, checkpoints.read_checkpoint(own_checkpoint)
    if not cli.trainer.is_global_zero:
        _execute(cli, command, source)
        return None
    folder_name = name if command == "fit" else f"{name}/{command}"
    device = cli.trainer.strategy.root_device.type
    if choice := accelerators.describe_choice(config["trainer"]["accelerator"], cli.model, device):
        print(choice, flush=True)
    with Run.start(out, folder_name, config, config["wandb"]) as run:
        cli.logger.run, cli.trainer.run_folder = run, run.path
        run.note(device=device, slurm=job, locations=data_locations(config, Path()))
        run.note(code=own_modules(config))
        if command == "fit" and source and (earlier := checkpoints.run_of(source)):
            rows = earlier.fit_metrics()
            run.log(*(row for row in rows if int(row.get("epoch", 0)) <= checkpoint["epoch"]))
        metrics = _execute(cli, command, source)
        run.note(**data_notes(cli.datamodule))
        _report(cli, command, run, metrics)
    return run


def _rules(cli: RecipeCLI) -> list[Rule]:
    callbacks = cli.trainer.callbacks  # type: ignore[attr-defined]
    return [each.rule for each in callbacks if isinstance(each, FeedbackLearning)]


def _follows(cli: RecipeCLI) -> bool:
    return any(getattr(rule, "follow", False) for rule in _rules(cli))


def _split_arguments(
    command: str, arguments: Sequence[str]
) -> tuple[argparse.Namespace, list[str]]:
    """Take out the arguments that are needed before LightningCLI can start."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    parser.add_argument("-c", "--config", action="append", default=[])
    parser.add_argument("--ckpt_path")
    parser.add_argument("--out")
    parser.add_argument("--seed")
    parser.add_argument("--trust-code", "--trust_code", action="store_true")
    own, overrides = parser.parse_known_args(arguments)
    if overrides and not overrides[0].startswith("-"):
        first = overrides.pop(0)
        if command != "fit" or Path(first).is_dir() or first.endswith(".ckpt"):
            own.ckpt_path = own.ckpt_path or first
        else:
            own.config.insert(0, first)
    for word in overrides:  # The parser reads values as YAML, which must be within the limits.
        parse_value(word.partition("=")[2] if word.startswith("--") else word)
    return own, overrides + [f"--seed_everything={own.seed}"] * (own.seed is not None)


def _given_keys(layers: Sequence[dict[str, Any]], overrides: Sequence[str]) -> set[str]:
    """The dotted keys that the user's configs and options set."""
    keys = {key for layer in layers for key in flattened(layer)}
    options = (word[2:].partition("=")[0] for word in overrides if word.startswith("--"))
    return keys | {key.replace(".init_args.", ".") for key in options}


def _may_name_a_class(layers: Sequence[dict[str, Any]], overrides: Sequence[str]) -> bool:
    values = (word.partition("=")[2] if word.startswith("--") else word for word in overrides)
    return bool(layers) or any(re.search(r"[^\W\d]\w*[.:][^\W\d]", value) for value in values)


def _execute(cli: RecipeCLI, command: str, source: Path | None) -> dict[str, Any]:
    """Run the trainer, and return the last value of every metric."""
    trainer = cli.trainer
    quiet = {} if command == "fit" else {"verbose": False}
    with naming_the_largest_sizes(cli.settings):
        getattr(trainer, command)(cli.model, datamodule=cli.datamodule, ckpt_path=source, **quiet)
        metrics: dict[str, Any] = dict(trainer.callback_metrics)
        if command == "fit":
            checkpoints.ensure_model(trainer, source)
            metrics = {**cli.books.totals, **metrics}
            has_data = any(is_overridden("test_dataloader", x) for x in (cli.model, cli.datamodule))
            if has_data and is_overridden("test_step", cli.model):
                trainer.test(cli.model, datamodule=cli.datamodule, verbose=False)
                metrics.update(trainer.callback_metrics)
    return metrics


def _report(cli: RecipeCLI, command: str, run: Run, metrics: dict[str, Any]) -> None:
    # A run that resumes from its last epoch has that epoch's metrics only in its file.
    logged = {key: value for row in run.metrics() for key, value in row.items()}
    finals = {key: value for key, value in logged.items() if key not in ("epoch", "step")}
    summary = {key: float(value) for key, value in (finals | metrics).items()}
    figures = cli.model.figures() if hasattr(cli.model, "figures") else {}
    if command == "fit" and (curves := learning_curves(run.metrics())):
        figures["curves"] = curves
    if layers := named_layers(cli.model):
        summary.update({f"angle/{name}": each.angle for name, each in alignment(layers).items()})
        figures["alignment"] = plot.scatter({as_label(k): x for k, x in layers.items()})
    for name, figure in figures.items():
        run.save_figure(name, figure)
    if _follows(cli) or any(isinstance(rule, OnlineSAL) for rule in _rules(cli)):
        summary["follow"] = 1
    shares = [
        x.local_share for x in _rules(cli) if isinstance(x, SAL) and x.local_share is not None
    ]
    if shares and command == "fit":
        summary["local"] = sum(shares) / len(shares)
    summary = dict(sorted(summary.items()))
    run.finish(summary)
    width = max(map(len, summary), default=0)
    for key, value in summary.items():
        print(f"{key:<{width}}  {value:.4g}")
