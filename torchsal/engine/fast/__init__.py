"""The backend "numba", tuned for CPUs: event-driven, vectorised and threaded.

``engine.backend.Backend`` documents the functions that it exports.
"""

from torchsal.engine.fast.circuit import present
from torchsal.engine.fast.driven import fire, pass_back
from torchsal.engine.fast.layered import Layered
from torchsal.engine.fast.lif.rdd import fit_lines
from torchsal.engine.fast.lif.stdwi import infer_weights
from torchsal.engine.fast.lif.stimulus import stimulus
from torchsal.engine.fast.pairs import correlate
from torchsal.engine.fast.populations import run
from torchsal.engine.fast.sampling import sample
