"""The figures of Gierlich et al. (arXiv:2503.02642), by their numbers.

Each is a function that takes a ``Work``, hands its rows to ``work.table``, and returns the figure.
"""

from typing import NamedTuple


class Entry(NamedTuple):
    title: str
    #: Its module in this package, and its function there. A drawing has none.
    function: str | None = None
    #: Roughly, on two cores.
    cost: str = "a drawing, with no data"


FIGURES = {
    1: Entry("the weight transport problem"),
    2: Entry("the principle of SAL", "few_neurons:principle", "under a minute"),
    3: Entry("sampling with spikes", "sampling:four_neurons", "under a minute"),
    4: Entry("synaptic noise in sampling networks", "sampling:synaptic_noise", "1 hour"),
    5: Entry("plasticity noise in sampling networks", "sampling:plasticity_noise", "4 hours"),
    6: Entry("the microcircuit", "microcircuit:teacher_task", "10 minutes"),
    7: Entry("SAL, RDD and STDWI on two layers", "layers:two_layers", "2 minutes"),
    8: Entry("SymmNet", "layers:symmnet", "3 days for each data set"),
    9: Entry("the time course of alignment", "layers:angles_over_time", "30 minutes"),
    10: Entry("Dale's law", "few_neurons:dales_law", "under a minute"),
    11: Entry("PSP shapes", "few_neurons:psp_shapes", "2 minutes"),
    12: Entry("the deviations of the proof", "few_neurons:proof", "under a minute"),
    13: Entry("the microcircuit's wiring"),
    14: Entry("exact and simulated spike timing", "few_neurons:spike_timing", "under a minute"),
    15: Entry("the choice of KP's decay", "sampling:kp_decay", "4 hours"),
}
