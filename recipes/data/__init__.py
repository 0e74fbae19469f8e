"""Image data sets, held as one tensor and augmented a batch at a time."""

from .batches import Batches
from .catalog import DATASETS, Dataset, find_dataset
from .formats import Split

__all__ = ["DATASETS", "Batches", "Dataset", "Split", "find_dataset"]
