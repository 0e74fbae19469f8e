"""The options of ``sbatch``, as people spell them."""

import re
from collections.abc import Sequence
from typing import Any

_SHORT = {"c": "cpus_per_task", "J": "job_name", "t": "time", "p": "partition", "A": "account"}


def sbatch_options(words: Sequence[str]) -> dict[str, Any]:
    """From ``KEY=VALUE`` or ``KEY``, with underscores in the keys, as submitit has its own."""
    options: dict[str, Any] = {}
    for word in words:
        key, _, value = word.partition("=")
        key = key.lstrip("-").replace("-", "_")
        require_one_line("An option of --slurm", word)
        options[_SHORT.get(key, key)] = value or True
    if "cpus_per_task" in options:
        cpus = str(options["cpus_per_task"])
        if not cpus.isdecimal() or int(cpus) < 1:
            raise ValueError(
                f"cpus-per-task must be a whole number of at least 1, but is {cpus!r}."
            )
        options["cpus_per_task"] = int(cpus)
    return options


def require_one_line(what: str, text: str) -> None:
    """Text goes into the ``#SBATCH`` comments of a script, where a new line would be a command."""
    if re.search(r"[\x00-\x1f\x7f]", text):
        raise ValueError(f"{what} has a line break or control character: {text!r}. Remove it.")


def minutes(limit: object) -> int:
    """Slurm's forms: M, M:S, H:M:S, D-H, D-H:M and D-H:M:S. 0 is no limit."""
    if str(limit).lower() in ("infinite", "unlimited"):
        return 0
    if not (form := re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", str(limit))):
        raise ValueError(f"time={limit} is no limit of Slurm's. Write 240, 4:00:00 or 1-12.")
    parts = list(map(int, form[2].split(":")))
    units = (3600, 60, 1) if form[1] or len(parts) == 3 else (60, 1)
    seconds = 86400 * int(form[1] or 0) + sum(
        x * unit for x, unit in zip(parts, units, strict=False)
    )
    return -(-seconds // 60)
