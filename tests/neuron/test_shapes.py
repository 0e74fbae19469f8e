"""A PSP or window counts for what it computes, whatever its class."""

import math

import pytest
import torch
from own_shapes import CutShort, OwnPSP

from torchsal import AlphaPSP, ExpPSP, ExpWindow, PSPFilter, RectPSP, TriangularWindow, theory
from torchsal.engine import Network, simulate
from torchsal.engine.fast import neurons
from torchsal.engine.fast.packing import pack
from torchsal.engine.fast.pairs import prepare_pairing
from torchsal.rules.sal.response import linear_response


def test_values_and_kernel_are_one_method_under_two_names():
    assert CutShort(2.0).values(5).tolist() == ExpPSP(2.0).kernel(5)[:2].tolist()
    assert PSPFilter(CutShort(2.0), 5).kernel().tolist() == CutShort(2.0).kernel(5).tolist()

    class Doubled(PSPFilter):
        def kernel(self):
            return 2 * super().kernel()

    assert Doubled(tau_ref=2)(torch.tensor([1.0, 0])).tolist() == [0, 2]


@pytest.mark.parametrize("tau_syn", [0.3, 2.0, 40.0])
def test_the_stock_shapes_keep_their_fast_paths(tau_syn):
    kinds = {
        RectPSP(): neurons.RECTANGLE,
        ExpPSP(tau_syn): neurons.EXPONENTIAL,
        AlphaPSP(tau_syn): neurons.ALPHA,
        CutShort(tau_syn): neurons.SPREAD,
    }
    assert {psp: pack(Network([torch.zeros(1, 1)], {}, 5, psp)).psp for psp in kinds} == kinds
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
