"""The backend "torch": the readable definition of every simulation."""

from torchsal.engine.reference.circuit import present
from torchsal.engine.reference.driven import fire, pass_back
from torchsal.engine.reference.layered import Layered
from torchsal.engine.reference.lif.rdd import fit_lines
from torchsal.engine.reference.lif.stdwi import infer_weights
from torchsal.engine.reference.lif.stimulus import stimulus
from torchsal.engine.reference.pairs import correlate
from torchsal.engine.reference.populations import run
from torchsal.engine.reference.sampling import sample
