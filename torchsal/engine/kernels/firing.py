"""The firing law and the weights of spike pairs, in each lane of a vector, for all kernels.

P = σ(u − ln τ) = 1 / (1 + odds), where the odds against a spike are 2 to the power of an
*exponent* that is linear in u. So a kernel may sum its inputs as exponents.
"""

import math
from typing import Any

import numpy as np

from torchsal.engine.kernels import inlined
from torchsal.engine.kernels.simd import convert, reciprocal, reinterpret, where

#: Neurons that are updated together.
LANES = 16
#: Added to what decays, which would otherwise end among the slow subnormal numbers.
TINY = 1e-20

_BITS_PER_NAT = 1 / math.log(2)
# Adding this float rounds to a whole number, and leaves that number in the low bits.
_ROUNDER = 1.5 * 2**23


@inlined
def exponent_of(potential: Any, midpoint: float) -> Any:
    """``midpoint`` is ln τ, at which the odds are even, or 0 for what a weight adds."""
    return (potential - midpoint) * -_BITS_PER_NAT


@inlined
def odds_of(exponent: Any) -> Any:
    """2^x in each lane, to a relative error of 4e-6, for x clipped to ±60."""
    x = convert(exponent, np.float32)
    x = where(x < 60.0, x, 60.0)
    x = where(x > -60.0, x, -60.0)
    shifted = x + _ROUNDER
    f = x - (shifted - _ROUNDER)
    power = (((f * 0.00957010 + 0.05591786) * f + 0.24024745) * f + 0.69312181) * f + 0.99999926
    exponent = reinterpret(shifted, np.int32) << 23
    return reinterpret(reinterpret(power, np.int32) + exponent, np.float32)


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
def spikes_of(exponent: Any, draw: Any, rest: Any) -> Any:
    return fires(odds_of(exponent), draw) & (rest < 1)


@inlined
def rested(rest: Any, spike: Any, tau_ref: int) -> Any:
    """Count down the steps for which each neuron cannot fire."""
    return where(spike, tau_ref - 1, where(rest > 0, rest - 1, 0))


@inlined
def balance(post_first: Any, pre_first: Any) -> Any:
    """Post-then-pre strengthens a synapse, and pre-then-post weakens it."""
    return post_first - pre_first
