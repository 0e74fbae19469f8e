"""Images, recordings, events and text. docs/data.md states the layouts, formats and limits."""

from .batches import Batches
from .catalog import DATASETS, Dataset, find_dataset
from .formats import Split

__all__ = ["DATASETS", "Batches", "Dataset", "Split", "find_dataset"]
