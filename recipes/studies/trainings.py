"""What the studies that train a network share."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from ..data import Split, find_dataset
from ..runs.folder import Run
from .options import option
from .results import Row

#: The scores of a deep perceptron, each with the factor and the label of its axis.
SCORES = {
    "test/accuracy": (100, "test accuracy (%)"),
    "angle": (1, "mean angle between B and W (°)"),
}


@dataclass
class ImageSettings:
    dataset: str | None = option(None, "a data set (sample; with --root, fashion-mnist)")
    root: str | None = option(None, "the folder of the data set")

    def __post_init__(self) -> None:
        self.dataset = self.dataset or ("fashion-mnist" if self.root else "sample")

    def images(self) -> tuple[Split, Split]:
        return find_dataset(str(self.dataset)).load(self.root)


def trained(run: Run, epochs: Iterable[dict[str, float]], **about: Any) -> list[Row]:
    """Log the metrics of each epoch as it ends, and return those rows."""
    rows = []
    for epoch, metrics in enumerate(epochs):
        rows.append(about | {"epoch": epoch} | metrics)
        run.log(rows[-1])
    return rows
