"""The numbers that SAL was tuned with, each with its reason."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    """SAL's tuning. Lengths are steps for each synapse, in units of the refractory time τ."""

    # A phase.

    #: With ordinary weights, this many steps of the calibrated rule add 1 to (|B| / |W − B|)².
    ordinary_cost: int = 700
    #: An update of this length keeps up with a moving W, and outweighs the cost of setting it up.
    usual_update: int = 2048

    # The schedule.


CONSTANTS = Constants()
