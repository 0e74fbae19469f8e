"""A PSP or window counts for what it computes, whatever its class."""

import math

import pytest
import torch
from own_shapes import CutShort, OwnPSP

from torchsal import AlphaPSP, ExpPSP, ExpWindow, PSPFilter, RectPSP, TriangularWindow, theory
from torchsal.engine import Network, simulate
from torchsal.engine.populations.cpu.pairs import prepare_pairing
from torchsal.engine.populations.cpu.wiring import pack
from torchsal.rules.sal.response import linear_response


def test_a_filter_uses_the_values_of_its_psp_or_of_its_subclass():
    assert PSPFilter(CutShort(2.0), 5).values().tolist() == ExpPSP(2.0).values(5)[:2].tolist()

    class Doubled(PSPFilter):
        def values(self):
            return 2 * super().values()

    assert Doubled(tau_ref=2)(torch.tensor([1.0, 0])).tolist() == [0, 2]


@pytest.mark.parametrize("tau_syn", [0.3, 2.0, 40.0])
def test_the_built_in_shapes_keep_their_fast_paths(tau_syn):
    def terms(psp):
        return len(pack(Network([torch.zeros(1, 1)], {}, 5, psp), may_use_8_bits=False).filter.lags)

    assert [terms(psp) for psp in (RectPSP(), ExpPSP(tau_syn), AlphaPSP(tau_syn))] == [2, 1, 1]
    assert prepare_pairing(ExpWindow(tau_syn), 5, 0, 0).decay == pytest.approx(
        math.exp(-1 / tau_syn)
    )


def test_a_shape_that_changes_is_not_served_from_a_cache():
    class Scaled(RectPSP):
        height = 1.0

        def values(self, tau_ref):
            return self.height * super().values(tau_ref)

    def results():
        slope = linear_response(4, Scaled(), TriangularWindow()).slope
        return slope, theory.drift(1.0, 0.0, 0.0, 0.0, tau_ref=4, psp=Scaled())

    slope, _ = results()
    Scaled.height = 2.0
    assert results() == pytest.approx((2 * slope, theory.drift(2.0, 0.0, 0.0, 0.0, tau_ref=4)))


@pytest.mark.parametrize("numbers", [(), (1.0, math.nan)])
def test_values_that_are_no_shape_are_named(numbers):
    with pytest.raises(ValueError, match=r"OwnPSP\.values"):
        simulate(Network([torch.zeros(1, 1)], {}, 5, OwnPSP(numbers)), 10)


def test_a_time_constant_is_not_learned_by_a_formula_that_the_psp_has_left():
    class Doubled(ExpPSP):
        def values(self, tau_ref):
            return 2 * super().values(tau_ref)

    with pytest.raises(ValueError, match="Override both"):
        PSPFilter(Doubled(2.0), learn_tau=True)


@pytest.mark.parametrize("base", [RectPSP, ExpPSP, ExpWindow, PSPFilter])
def test_values_under_their_withdrawn_name_are_refused_and_not_ignored(base):
    own = {"kernel": lambda self, *_: torch.ones(2)}
    for bases, body in ((base,), own), ((type("Mixin", (), own), base), {}):
        with pytest.raises(TypeError, match=r"Rename Own\.kernel to values"):
            type("Own", bases, body)
    as_helper = type("Own", (base,), own | {"values": lambda self, *x: self.kernel(*x)})
    type("Further", (as_helper,), own)
