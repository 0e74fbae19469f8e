"""How the command line shares the machine. The library changes no such setting."""

import os
import sys

# GCC's OpenMP spins 300,000 times after each operation, and Intel's and LLVM's for 200 ms.
_BRIEF_SPINNING = {"GOMP_SPINCOUNT": "3000", "KMP_BLOCKTIME": "1"}


def share_the_cores() -> None:
    """An idle thread that spins takes the core from another job, whose own thread then holds ours.

    OpenMP reads this once, when torch loads it.
    """
    if "torch" not in sys.modules and "OMP_WAIT_POLICY" not in os.environ:
        for name, value in _BRIEF_SPINNING.items():
            os.environ.setdefault(name, value)
