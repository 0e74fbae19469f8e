"""The figures of Gierlich et al. (arXiv:2503.02642), by their numbers.

Each is a module with ``measure(work)``, which returns the rows of its CSV, and ``draw(rows)``.
"""

from typing import NamedTuple


class Entry(NamedTuple):
    title: str
    #: Its module in this package. A drawing has none.
    module: str | None = None
    #: Roughly, on two cores.
    cost: str = "a drawing, with no data"


FIGURES = {
    1: Entry("the weight transport problem"),
    2: Entry("the principle of SAL", "principle", "under a minute"),
    3: Entry("sampling with spikes", "sampling", "under a minute"),
    4: Entry("synaptic noise in sampling networks", "synaptic_noise", "1 hour"),
    5: Entry("plasticity noise in sampling networks", "plasticity_noise", "4 hours"),
    6: Entry("the microcircuit", "microcircuit", "10 minutes"),
    7: Entry("SAL, RDD and STDWI on two layers", "two_layer", "2 minutes"),
    8: Entry("SymmNet", "symmnet", "3 days for each data set"),
    9: Entry("the time course of alignment", "time_course", "30 minutes"),
    10: Entry("Dale's law", "dale", "under a minute"),
    11: Entry("PSP shapes", "psp_shapes", "2 minutes"),
    12: Entry("the deviations of the proof", "proof", "under a minute"),
    13: Entry("the microcircuit's wiring"),
    14: Entry("exact and simulated spike timing", "spike_timing", "under a minute"),
    15: Entry("the choice of KP's decay", "kp_decay", "4 hours"),
}
