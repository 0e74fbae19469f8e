"""Substrates that are modelled on real chips. None has been checked against its chip."""

from typing import Any, NamedTuple


class Preset(NamedTuple):
    """``sourced`` values follow from what ``source`` says. ``assumed`` ones are our guesses."""

    sourced: dict[str, Any]
    assumed: dict[str, Any]
    source: str


PRESETS = {
    "brainscales-2": Preset(
        sourced={"bits": 6},
        assumed={"gain": 0.1, "synapse": 0.1, "offset": 0.2, "sensor": 0.3, "neuron": "lif"},
        source=(
            "BrainScaleS-2 has 6-bit weights, and a causal and an acausal sensor in each synapse. "
            "Its calibration library, calix, notes that the two differ strongly, and that "
            "calibration cannot remove this. We know of no figure for any spread."
        ),
    ),
    "dynap-se2": Preset(
        sourced={"bits": 5, "gain": 0.1, "tau_ref": 0.1, "psp": 0.1},
        assumed={"synapse": 0.1, "offset": 0.2, "sensor": 0.1, "neuron": "lif"},
        source=(
            "Rockpool 3.1, SynSense's library, gives DYNAP-SE2's weights 4 bits and a sign. Its "
            "default mismatch is 30% at three standard deviations, on gains, refractory times "
            "and time constants. Its model of the chip has no spike-timing sensors."
        ),
    ),
}
