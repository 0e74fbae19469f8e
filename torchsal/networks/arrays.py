"""Between a network's tensors and the arrays that its kernel works on."""

import numpy as np
import torch
from torch import Tensor


def finite_array(name: str, values: object) -> np.ndarray:
    """A float64 copy on the CPU."""
    if isinstance(values, Tensor):
        # In two steps, since on Apple's MPS a single call for both is reported to copy nothing.
        values = values.detach().cpu().double().numpy()
    array = np.array(values, np.float64, order="C")
    if not np.isfinite(array).all():
        raise ValueError(f"There are NaN or infinite values in {name}. Use finite ones.")
    return array


def write(target: Tensor, values: np.ndarray) -> None:
    target.detach().copy_(torch.from_numpy(values))
