"""Rows of small images as one figure."""

from collections.abc import Sequence

from matplotlib.figure import Figure
from torch import Tensor


def image_rows(rows: Sequence[Tensor], title: str, labels: Sequence[str] = ()) -> Figure:
    """Draw rows of ``(images, channels, height, width)`` with values from 0 to 1."""
    columns = max(map(len, rows))
    figure = Figure(figsize=(0.4 + 0.7 * columns, 0.5 + 0.75 * len(rows)), layout="constrained")
    figure.suptitle(title)
    for row, images in enumerate(rows):
        for column, image in enumerate(images):
            axes = figure.add_subplot(len(rows), columns, row * columns + column + 1)
            values = image.permute(1, 2, 0) if len(image) == 3 else image.mean(0)
            axes.imshow(values.float().numpy(), cmap="gray", vmin=0, vmax=1)
            axes.set(xticks=[], yticks=[])
            if labels and not column:
                axes.set_ylabel(labels[row], fontsize="small")
    return figure
