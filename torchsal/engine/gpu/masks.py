"""Masks for the loads and stores of Triton kernels."""

import triton
import triton.language as tl


@triton.jit
def as_mask(condition):
    """Return a scalar condition unchanged, in a form that may be broadcast into a mask.

    The interpreter of Triton 3.9 would broadcast a bare comparison as int32, and then refuse it.
    """
    return tl.where(condition, True, False)
