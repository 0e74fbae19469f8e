"""Weights & Biases. Nothing here imports it unless a run asks for it."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, get_args

Mode = Literal["offline", "online"]
MODES = get_args(Mode)


def check(mode: str | None) -> None:
    """Refuse an online run that W&B would stop to ask for a key."""
    if mode is not None and mode not in MODES:
        raise ValueError(f"wandb must be offline or online, but is {mode!r}.")
    if mode == "online" and not _logged_in():
        raise ValueError(
            "W&B has no API key. Run `wandb login` or set WANDB_API_KEY, or use --wandb offline "
            "and `wandb sync` later."
        )


@contextmanager
def tracked(mode: Any, folder: Path, group: str, config: Mapping[str, Any]) -> Iterator[Any]:
    """Yield a W&B run that keeps its files in ``folder``, or None if ``mode`` is None."""
    if mode is None:
        yield None
        return
    if mode == "offline":
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    import wandb

    try:
        run = wandb.init(
            mode=mode,
            dir=folder,
            name=folder.name,
            project=os.environ.get("WANDB_PROJECT", "torchsal"),
            group=os.environ.get("WANDB_RUN_GROUP", group),
            config=dict(config),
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


def _logged_in() -> bool:
    from requests.utils import get_netrc_auth

    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    return get_netrc_auth(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")) is not None
