"""The firing law and the weights of spike pairs, in each lane of a vector, for all kernels.

P = σ(u − ln τ) = 1 / (1 + odds), where the odds against a spike are 2 to the power of an
*exponent* that is linear in u. So a kernel may sum its inputs as exponents.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from torchsal.engine.kernels import inlined
from torchsal.engine.kernels.noise import hash_counter, normal, normal_table, uniform
from torchsal.engine.kernels.simd import convert, reciprocal, reinterpret, where
from torchsal.neuron.firing import Membrane, membrane_of

#: Neurons that are updated together.
LANES = 16
#: The exponent of a neuron that is only padding.
NEVER_FIRES = 60.0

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


class UnevenLaw(NamedTuple):
    """``neuron.firing.UnevenLaw``, for the next three functions."""

    midpoint: float
    is_lif: bool
    membrane: Membrane
    quantiles: np.ndarray  # of the membrane's noise

    @classmethod
    def of(cls, tau_ref: int, is_lif: bool) -> Self:
        return cls(math.log(tau_ref), is_lif, membrane_of(tau_ref), normal_table())


@inlined
def integrate(law: UnevenLaw, u: Any, v: Any) -> Any:
    return v * law.membrane.decay + u * (1 - law.membrane.decay) if law.is_lif else u


@inlined
def draw(law: UnevenLaw, v: Any, rest: Any, keys: Any, key: Any, scratch: Any) -> tuple[Any, Any]:
    """Return who fires, and v with its noise. ``scratch`` has room for a vector of floats."""
    if law.is_lif:
        v = v + normal(keys, hash_counter(key, 0), law.quantiles, scratch) * law.membrane.noise
        chance = convert(v > law.membrane.threshold, np.float32)
    else:
        chance = probability(odds_of(exponent_of(v, law.midpoint)))
    readiness = where(rest < 1.0, rest * -1.0 + 1.0, 0.0)
    return uniform(keys, key) < chance * readiness, v


@inlined
def rested_unevenly(rest: Any, spike: Any, refractory: Any) -> Any:
    """Count down refractory times that differ between neurons and need not be whole."""
    return where(spike, refractory - 1.0, where(rest > 1.0, rest - 1.0, 0.0))


@inlined
def balance(post_first: Any, pre_first: Any) -> Any:
    """Post-then-pre strengthens a synapse, and pre-then-post weakens it."""
    return post_first - pre_first


@inlined
def faded(trace: Any, spike: Any, decay: float) -> Any:
    """The next step's trace under an exponential window, kept clear of slow subnormal numbers."""
    return trace * decay + (spike * decay + 1e-20)
