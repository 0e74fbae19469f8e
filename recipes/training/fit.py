"""The commands fit, validate and test."""

from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities.model_helpers import is_overridden

from torchsal import SAL, OnlineSAL, Substrate, plot
from torchsal.metrics import alignment
from torchsal.nn.layers.finding import named_layers

from ..drawing import as_label
from ..migrations import guessed_keys
from ..runs.curves import learning_curves
from ..runs.folder import Run
from ..runs.provenance import data_locations, own_modules
from . import checkpoints, process, trust
from .data_source import data_notes
from .naming import true_name
from .parsing import substrate_of
from .recipe import Recipe
from .request import Request
from .sizes import naming_the_largest_sizes
from .trainer import is_spiking, passes_over_mps


def run_recipe(command: str, request: Request) -> Run | None:
    """Run fit, validate or test. Returns the run, or None on all ranks but the first."""
    process.keep_freed_memory()
    process.quieten_lightning()
    source, checkpoint = request.source, request.checkpoint
    if command != "fit" and source is None:
        raise ValueError(f"There is no trained model to {command}. Give a run as --ckpt_path.")
    recipe = Recipe(request.config, checkpoint)
    _refuse_changes(command, request, recipe)
    _place_on_substrate(command, request, recipe)
    name = recipe.books.about["name"] = _name(request, recipe)

    config, trainer = recipe.settings, recipe.trainer
    out, job = Path(trainer.default_root_dir), checkpoints.slurm_job([command, request.config])
    if job and (requeued := checkpoints.requeued_checkpoint(out, job)):
        source, checkpoint = requeued, checkpoints.read_checkpoint(requeued)
    if not trainer.is_global_zero:
        _execute(command, recipe, source)
        return None
    _say_where(recipe, device := trainer.strategy.root_device.type)
    name = name if command == "fit" else f"{name}/{command}"
    with Run.start(out, name, config, config["wandb"]) as run:
        recipe.logger.run, trainer.run_folder = run, run.path
        places, code = data_locations(config, Path()), own_modules(config)
        run.note(device=device, slurm=job, locations=places, code=code)
        if command == "fit" and source and (earlier := Run.around(source)):
            rows = earlier.fit_metrics()
            run.log(*(row for row in rows if int(row.get("epoch", 0)) <= checkpoint["epoch"]))
        metrics = _execute(command, recipe, source)
        run.note(**data_notes(recipe.datamodule))
        _finish(command, recipe, run, metrics)
    return run


def _refuse_changes(command: str, request: Request, recipe: Recipe) -> None:
    trust.refuse_differences(request.replaced, recipe.settings, request.given)
    if command == "fit" and request.stored:
        parts = {"model": recipe.model, "data": recipe.datamodule}
        exempt = guessed_keys(request.checkpoint) - request.given
        checkpoints.refuse_changes(request.stored, recipe.settings, parts, exempt)


def _place_on_substrate(command: str, request: Request, recipe: Recipe) -> None:
    substrate = substrate_of(recipe.settings["substrate"])
    trained_on = substrate_of(request.stored.get("substrate")) if request.stored else substrate
    if substrate != trained_on and command == "fit":
        raise ValueError(
            f"substrate cannot change on resuming: the checkpoint has {trained_on}, not "
            f"{substrate}. Keep it, or start a new run without --ckpt_path."
        )
    if substrate != trained_on:
        recipe.trainer.callbacks.insert(0, _MoveTo(substrate))  # type: ignore[attr-defined]
    elif not substrate.is_ideal:
        substrate.apply(recipe.model)


class _MoveTo(Callback):
    """Scores a trained model on other hardware, once its checkpoint has brought the old one."""

    def __init__(self, substrate: Substrate) -> None:
        self.substrate = substrate

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.substrate.apply(pl_module)

    on_test_start = on_validation_start


def _name(request: Request, recipe: Recipe) -> str:
    name = request.checkpoint["torchsal"]["name"] if request.stored else type(recipe.model).__name__
    if request.name:
        name = true_name(request.name, request.from_files, recipe.settings)
    return f"{name}_follow" if _follows(recipe) and "follow" not in name else name


def _follows(recipe: Recipe) -> bool:
    return any(getattr(rule, "follow", False) for rule in recipe.rules)


def _say_where(recipe: Recipe, device: str) -> None:
    """Tell the user of a spiking model and a GPU where it runs, and how to choose otherwise."""
    if passes_over_mps(recipe.settings["trainer"]["accelerator"], recipe.model):
        print(
            "Running on the CPU, which suits spiking neurons. MPS needs --trainer.accelerator mps."
        )
    elif device != "cpu" and is_spiking(recipe.model):
        print(f"Running on {device.upper()}. For spikes, --trainer.accelerator cpu may be faster.")


def _execute(command: str, recipe: Recipe, source: Path | None) -> dict[str, Any]:
    """Run the trainer, and return the last value of every metric."""
    trainer, model, data = recipe.trainer, recipe.model, recipe.datamodule
    with naming_the_largest_sizes(recipe.settings):
        if command != "fit":
            getattr(trainer, command)(model, datamodule=data, ckpt_path=source, verbose=False)
            return dict(trainer.callback_metrics)
        trainer.fit(model, datamodule=data, ckpt_path=source)
        metrics = {key: x for key, x in recipe.books.totals.items() if x} | trainer.callback_metrics
        for each in trainer.checkpoint_callbacks:
            if isinstance(each, checkpoints.LastEpoch):
                each.ensure_saved(trainer, source)
        has_test_data = any(is_overridden("test_dataloader", each) for each in (model, data))
        if has_test_data and is_overridden("test_step", model):
            trainer.test(model, datamodule=data, verbose=False)
        return metrics | trainer.callback_metrics


def _finish(command: str, recipe: Recipe, run: Run, metrics: dict[str, Any]) -> None:
    """Save the figures and the summary, and print the latter."""
    model: Any = recipe.model
    # A run that resumes from its last epoch has that epoch's metrics only in its file.
    rows = run.metrics()
    logged = {key: x for row in rows for key, x in row.items() if key not in ("epoch", "step")}
    summary = {key: float(value) for key, value in (logged | metrics).items()}
    figures = model.figures() if hasattr(model, "figures") else {}
    if command == "fit" and (curves := learning_curves(rows)):
        figures["curves"] = curves
    if layers := named_layers(model):
        summary |= {f"angle/{name}": each.angle for name, each in alignment(layers).items()}
        figures["alignment"] = plot.scatter({as_label(k): x for k, x in layers.items()})
    for name, figure in figures.items():
        run.save_figure(name, figure)
    if _follows(recipe) or any(isinstance(rule, OnlineSAL) for rule in recipe.rules):
        summary["follow"] = 1
    sals = [rule for rule in recipe.rules if isinstance(rule, SAL)]
    if command == "fit" and (shares := [x.local_share for x in sals if x.local_share is not None]):
        summary["local"] = sum(shares) / len(shares)
    run.finish(summary := dict(sorted(summary.items())))
    width = max(map(len, summary), default=0)
    for key, value in summary.items():
        print(f"{key:<{width}}  {value:.4g}")
