import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from torch import nn

import torchsal
from torchsal import plot


def test_scatter_pairs_each_weight_with_its_own_feedback():
    model = torchsal.convert(nn.Sequential(nn.Conv2d(3, 8, 3), nn.Flatten(), nn.Linear(90, 50)))
    model.to(torch.bfloat16, memory_format=torch.channels_last)
    for layer in (model[0], model[2]):
        layer.feedback.copy_(-2 * layer.weight.detach())
    generator_state = torch.get_rng_state()

    figure = plot.scatter(model, points=1000)

    assert [axes.get_title() for axes in figure.axes] == ["0", "2"]
    for axes, count in zip(figure.axes, (8 * 27, 1000), strict=True):
        weight, feedback = np.asarray(axes.collections[0].get_offsets()).T
        assert len(weight) == count
        np.testing.assert_array_equal(feedback, -2 * weight)
        assert axes.texts[0].get_text() == "180°"
    assert torch.equal(generator_state, torch.get_rng_state())


def test_the_wrong_target_is_refused():
    with pytest.raises(ValueError, match="convert"):
        plot.scatter(nn.Linear(2, 2))
    two = nn.Sequential(torchsal.Reciprocal(2, 2), torchsal.Reciprocal(2, 2))
    with pytest.raises(ValueError, match="one layer"):
        plot.layer_scatter(Figure().add_subplot(), two)


def test_curves_are_labelled_and_epochs_stay_whole():
    axes = Figure().add_subplot()
    plot.curves(axes, {"BP": ([1, 2], [0.5, 0.9]), "FA": ([1, 2], [0.4, 0.6])}, ylabel="accuracy")
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["BP", "FA"]
    assert list(axes.lines[1].get_ydata()) == [0.4, 0.6]
    assert all(tick.is_integer() for tick in axes.get_xticks())


def test_a_raster_and_potentials_mark_the_spikes_of_one_sample():
    spikes, u = torch.zeros(6, 2, 3), torch.randn(6, 2, 3, requires_grad=True)
    spikes[4, 1, 2] = spikes[1, 0, 0] = 1
    (ticks,) = plot.raster(spikes, sample=1).axes[0].collections
    assert [tick.mean(0).tolist() for tick in ticks.get_segments()] == [pytest.approx([4, 2])]
    *_, trace, dots = plot.potentials(u, spikes, sample=1).axes[0].lines
    assert trace.get_ydata().tolist() == u[:, 1, 2].tolist()
    assert dots.get_xydata().tolist() == [[4, u[4, 1, 2].item()]]
    with pytest.raises(ValueError, match="shape"):
        plot.potentials(u, spikes[:3])


def test_angle_by_depth_puts_each_layer_at_its_place():
    model = torchsal.convert(nn.Sequential(*(nn.Linear(5, 5) for _ in range(3))))
    model[1].requires_grad_(False)
    gradients = torchsal.gradient_alignment(model, lambda: model(torch.randn(4, 5)).square().sum())
    (axes,) = plot.angle_by_depth({"gradient": gradients, "B": torchsal.alignment(model)}).axes
    assert [label.get_text() for label in axes.get_xticklabels()] == ["0", "1", "2"]
    assert axes.lines[0].get_xydata().tolist() == [[0, gradients["0"].angle], [2, 0]]
    assert axes.lines[1].get_ydata()[1] == torchsal.alignment(model)["1"].angle
    assert "gradient" in plot.angle_by_depth(gradients).axes[0].lines[0].get_label()
