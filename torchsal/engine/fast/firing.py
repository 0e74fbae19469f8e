"""The firing law, in each lane of a vector. Every kernel's neuron fires by these functions.

P = σ(u − ln τ) = 1 / (1 + odds), where the odds against a spike are 2 to the power of an
*exponent* that is linear in u. So a kernel may sum its inputs as exponents.
"""

import math
from typing import Any

import numpy as np

from torchsal.engine.fast.helpers.compiled import inlined
from torchsal.engine.fast.helpers.simd import convert, high_product, reciprocal, reinterpret, where

#: Neurons that are updated together.
LANES = 16
#: The exponent of a neuron that is only padding.
NEVER_FIRES = 60.0
#: A potential in 16 bits counts in these parts of 1, and stays this near to the midpoint.
FIXED_ONE, FIXED_RANGE = 512, 63.0

_BITS_PER_NAT = 1 / math.log(2)
# Adding this float rounds to a whole number, and leaves that number in the low bits.
_ROUNDER = 1.5 * 2**23


@inlined
def midpoint_of(tau_ref: int) -> float:
    """The potential at which the odds are even. A kernel works it out before its loop."""
    return math.log(tau_ref)


@inlined
def exponent_of(potential: Any, midpoint: float) -> Any:
    return (potential - midpoint) * -_BITS_PER_NAT


def bias_exponents(biases: np.ndarray, tau_ref: int) -> np.ndarray:
    return exponent_of.py_func(biases, midpoint_of.py_func(tau_ref))


def input_exponents(weights: Any) -> Any:
    """What each weight adds to an exponent."""
    return exponent_of.py_func(weights, 0.0)


@inlined
def _exp2(x: Any) -> Any:
    """2^x in each lane, to a relative error of 4e-6, for x clipped to ±60."""
    x = where(x < 60.0, x, 60.0)
    x = where(x > -60.0, x, -60.0)
    shifted = x + _ROUNDER
    f = x - (shifted - _ROUNDER)
    power = (((f * 0.00957010 + 0.05591786) * f + 0.24024745) * f + 0.69312181) * f + 0.99999926
    exponent = reinterpret(shifted, np.int32) << 23
    return reinterpret(reinterpret(power, np.int32) + exponent, np.float32)


@inlined
def odds_of(exponent: Any) -> Any:
    return _exp2(convert(exponent, np.float32))


@inlined
def probability(odds: Any) -> Any:
    return reciprocal(odds + 1.0)


@inlined
def slope(odds: Any) -> Any:
    """The derivative of the probability by the potential."""
    p = probability(odds)
    return p * (odds * p)


@inlined
def fires(odds: Any, draw: Any) -> Any:
    """Whether a uniform draw is below the probability, without a division."""
    return draw * odds + draw < 1.0


@inlined
def fires_fixed(potential: Any, draw: Any) -> Any:
    """Do what :func:`fires` does in 16 bits, for a potential measured from the midpoint.

    The odds of the rarer outcome are exp(−|u|), approximated as the 16th power of a parabola. The
    draw is tested against those, and the answer is inverted where firing is the likelier outcome.
    The probability is right to within 2e-4.
    """
    size = where(potential < 0, (potential ^ -1) + 1, potential)
    z = reinterpret(where(size < 16 * FIXED_ONE, size, 16 * FIXED_ONE - 1) << 3, np.uint16)
    odds = high_product(z, (high_product(z, 29740) ^ 0xFFFF) + 65351) ^ 0xFFFF
    for _ in range(4):
        odds = high_product(odds, odds)
    return (draw < high_product(odds, draw ^ 0xFFFF)) ^ (potential > -1)


@inlined
def barred(odds: Any, resting: Any) -> Any:
    """Replace the odds of refractory neurons by odds at which no draw makes them fire."""
    return where(resting, 2.0**NEVER_FIRES, odds)


@inlined
def is_ready(rest: Any) -> Any:
    return rest < 1


@inlined
def spikes_of(exponent: Any, draw: Any, rest: Any) -> Any:
    return fires(odds_of(exponent), draw) & is_ready(rest)


@inlined
def rested(rest: Any, spike: Any, tau_ref: int) -> Any:
    """Count down the steps for which each neuron cannot fire."""
    return where(spike, tau_ref - 1, where(rest > 0, rest - 1, 0))


@inlined
def readiness(rest: Any) -> Any:
    """Return the share of this step that lies past a refractory time that is not whole."""
    return where(rest < 1.0, rest * -1.0 + 1.0, 0.0)


@inlined
def rested_unevenly(rest: Any, spike: Any, refractory: Any) -> Any:
    """Count down refractory times that differ between neurons and need not be whole."""
    return where(spike, refractory - 1.0, where(rest > 1.0, rest - 1.0, 0.0))
