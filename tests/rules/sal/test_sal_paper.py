import pytest
import torch
from rule_cases import angles, feedbacks, layer_with, small_model
from torch import nn

import torchsal
from torchsal import SAL


@pytest.mark.parametrize("weight", [1.0, -1.0])
def test_b_settles_on_w_in_size_with_unequal_biases(weight, device):
    layer = layer_with(torch.tensor([[weight]]), bias=torch.tensor([1.0])).to(device)
    rule, path = SAL.paper(steps=200_000, lr=2, seed=0).attach(layer), []
    for _ in range(60):
        rule.step()
        path.append(layer.feedback.item())
    # 1e7 steps give a standard error near 0.006. A PSP one step too long is off by over 0.1.
    assert sum(path[10:]) / 50 == pytest.approx(weight, abs=0.03)


def test_the_torch_backend_settles_there_too():
    weights = torch.tensor([[1.0], [-1.0]])
    layer = layer_with(weights, bias=torch.tensor([1.0, -1.0]))
    rule, path = SAL.paper(steps=100_000, lr=12, updates=2, tau_ref=4, backend="torch"), []
    rule.attach(layer)
    for _ in range(25):
        rule.step()
        path.append(layer.feedback.clone())
    torch.testing.assert_close(torch.stack(path[5:]).mean(0), weights, atol=0.04, rtol=0)


@pytest.mark.slow
def test_angles_fall_at_the_papers_pace():
    layers = [torchsal.Reciprocal(*shape) for shape in [(1600, 384), (384, 192), (192, 10)]]
    for layer in layers:
        layer.bias.data.zero_()
    rule = SAL.paper().attach(layers)
    rule.step()
    assert angles(layers) == pytest.approx([82, 82, 83], abs=3)
    for _ in range(4):
        rule.step()
    assert angles(layers)[:2] == pytest.approx([55, 50], abs=1.5)
    assert angles(layers)[2] == pytest.approx(48, abs=4)  # only 1,920 synapses


def test_layers_that_do_not_fit_each_other_form_separate_chains(device):
    layers = [layer_with(torch.randn(shape) / 2).to(device) for shape in [(3, 4), (2, 3), (4, 5)]]
    SAL.paper(lr=3, updates=20).attach(layers).step()
    assert max(angles(layers)) < 20


def test_convolutions_are_named_and_left_to_other_rules():
    model = torchsal.convert(nn.Sequential(nn.Conv1d(2, 2, 1), nn.Linear(2, 2)))
    with pytest.warns(UserWarning, match="does not align convolutions: 0 keep"):
        assert list(SAL.paper().attach(model).layers) == ["1"]
    with pytest.raises(ValueError, match="needs fully connected"):
        SAL.paper().attach(model[0])


@pytest.mark.parametrize("bias", [-30.0, 30.0])
def test_a_silent_or_saturated_population_gets_one_warning(bias, device):
    rule = SAL.paper(steps=5000).attach(
        layer_with(torch.zeros(3, 3), torch.full((3,), bias)).to(device)
    )
    with pytest.warns(UserWarning, match="of layer 'layer' are silent or saturated") as caught:
        [rule.step() for _ in range(3)]
    assert len(caught) == 1


@pytest.mark.parametrize("build", [SAL, SAL.paper, torchsal.align])
@pytest.mark.parametrize(
    "options",
    [{"tau_ref": 1}, {"steps": -1}, {"backend": "gpu"}, {"psp": "rect"}, {"window": 3}],
    ids=lambda options: next(iter(options)),
)
def test_a_bad_argument_is_named_and_changes_no_weight(build, options):
    model = small_model()
    before, target = feedbacks(model), [model] * (build is torchsal.align)
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        build(*target, **options)
    assert torch.equal(feedbacks(model), before)
