import pytest
import torch

from torchsal import AlphaPSP, ExpPSP, PSPFilter, RectPSP


def slow_filter(spikes, kernel):
    filtered = torch.zeros_like(spikes)
    for lag, height in enumerate(kernel, start=1):
        filtered[lag:] += height * spikes[:-lag]
    return filtered


@pytest.mark.parametrize("psp", [RectPSP(), AlphaPSP(3.0), ExpPSP(12.0)], ids=repr)
@pytest.mark.parametrize("steps", [1, 4, 128, 129, 300])
def test_the_filter_is_the_sum_over_lags_whole_and_in_steps(psp, steps, device):
    spikes, module = (
        (torch.rand(steps, 2, 3).to(device) < 0.2).double(),
        PSPFilter(psp, tau_ref=6).to(device),
    )
    expected = slow_filter(spikes, psp.values(6).tolist())
    torch.testing.assert_close(module(spikes), expected)
    state = None
    for now, wanted in zip(spikes, expected, strict=True):
        filtered, state = module.step(now, state)
        torch.testing.assert_close(filtered, wanted)


@pytest.mark.parametrize("shape", [AlphaPSP, ExpPSP])
def test_a_time_constant_is_learned(shape, device):
    spikes = (torch.rand(60, 20).to(device) < 0.1).float()
    wanted, module = (
        PSPFilter(shape(5.0)).to(device)(spikes),
        PSPFilter(shape(2.0), learn_tau=True).to(device),
    )
    optimizer = torch.optim.Rprop(module.parameters(), lr=0.1)
    for _ in range(40):
        optimizer.zero_grad()
        (module(spikes) - wanted).square().mean().backward()
        optimizer.step()
    assert module.log_tau_syn.exp().item() == pytest.approx(5, abs=0.01)


def test_a_rectangle_has_no_time_constant():
    with pytest.raises(ValueError, match="ExpPSP"):
        PSPFilter(learn_tau=True)
