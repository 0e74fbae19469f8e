"""Image data sets, held as one tensor and augmented a batch at a time."""

from torchsal_recipes.data.batches import Batches
from torchsal_recipes.data.catalog import DATASETS, Dataset, find_dataset
from torchsal_recipes.data.formats import Split

__all__ = ["DATASETS", "Batches", "Dataset", "Split", "find_dataset"]
