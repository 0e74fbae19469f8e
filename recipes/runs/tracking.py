"""Weights & Biases. Nothing here imports it unless a run asks for it."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, get_args

Mode = Literal["offline", "online"]
MODES = get_args(Mode)
#: The variable in which a sweep tells a run which of its experiments it repeats.
EXPERIMENT = "TORCHSAL_EXPERIMENT"
SUMMARY_TABLE = "summary_table"
_LONGEST_TAG = 64


def project() -> str:
    return os.environ.get("WANDB_PROJECT", "torchsal")


def check(mode: str | None) -> None:
    """Refuse an online run that W&B would stop to ask for a key."""
    if mode is not None and mode not in MODES:
        raise ValueError(f"wandb must be offline or online, but is {mode!r}.")
    if mode == "online" and not logged_in():
        raise ValueError(
            "W&B has no API key. Run `wandb login` or set WANDB_API_KEY, or use --wandb offline "
            "and `wandb sync` later."
        )


@contextmanager
def tracked(mode: Any, folder: Path, name: str, config: Mapping[str, Any]) -> Iterator[Any]:
    """Yield a W&B run that keeps its files in ``folder``, or None if ``mode`` is None.

    The config gains ``experiment``, which is the same for the runs that differ only in seeds.
    """
    if mode is None:
        yield None
        return
    if mode == "offline":
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    import wandb

    experiment = os.environ.get(EXPERIMENT, name)
    try:
        run = wandb.init(
            mode=mode,
            dir=folder,
            name=f"{experiment} seed {config['seed_everything']}"
            if "seed_everything" in config
            else name,
            project=project(),
            group=os.environ.get("WANDB_RUN_GROUP", name),
            tags=_tags(name, config),
            config={**config, "experiment": experiment},
            settings=wandb.Settings(console="off", quiet=True),
        )
    except wandb.Error as error:
        raise ConnectionError(f"W&B did not start ({error}). Try --wandb offline.") from error
    try:
        yield run
    except BaseException:
        run.finish(exit_code=1)
        raise
    run.finish()


def log_image(run: Any, file: Path) -> None:
    import wandb

    run.log({f"figures/{file.stem}": wandb.Image(str(file))})


def log_summary(run: Any, summary: Mapping[str, float | None]) -> None:
    import wandb

    rows = [[run.name, key, value] for key, value in summary.items()]
    run.log({SUMMARY_TABLE: wandb.Table(columns=["run", "metric", "value"], data=rows)})
    run.summary.update(summary)


def _tags(name: str, config: Mapping[str, Any]) -> list[str]:
    """The parts of the run's name, its rule and its data set, and the user's own tags."""
    model, data = ((config.get(key) or {}).get("init_args", {}) for key in ("model", "data"))
    rule = (config.get("rule") or {}).get("name") or model.get("rule")
    tags = [
        *name.split("/"),
        rule,
        data.get("dataset"),
        *os.environ.get("WANDB_TAGS", "").split(","),
    ]
    return list(dict.fromkeys(str(tag)[:_LONGEST_TAG] for tag in tags if tag))


def logged_in() -> bool:
    """Whether W&B would find a key for the server that its own settings name. Nothing is sent."""
    try:
        import wandb
    except ImportError:
        return False
    from wandb.sdk.lib.wbauth import read_netrc_auth

    # wandb.setup() would start a service, and keep these settings for the whole process.
    folder = Path(os.environ.get("WANDB_CONFIG_DIR") or "~/.config/wandb").expanduser()
    settings = wandb.Settings(settings_system=str(folder / "settings"), quiet=True)
    try:
        settings.update_from_system_settings()
        settings.update_from_env_vars(dict(os.environ))
        stored = settings.api_key or settings.identity_token_file
        return bool(stored or read_netrc_auth(host=settings.base_url))
    except wandb.Error as error:
        raise ValueError(f"W&B cannot use its settings ({error}). Run `wandb login`.") from error
