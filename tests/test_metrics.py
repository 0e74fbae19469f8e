import math
from dataclasses import astuple

import pytest
import torch
from torch import nn
from torchmetrics import MeanMetric, MetricCollection

from torchsal.alignment_metric import AlignmentMetric
from torchsal.metrics import alignment
from torchsal.nn import Reciprocal, ReciprocalConv2d


def layer_with(weight, feedback, dtype=torch.float32):
    layer = Reciprocal(len(weight), 1, dtype=dtype)
    with torch.no_grad():
        layer.weight.copy_(torch.tensor(weight, dtype=dtype))
        layer.feedback.copy_(torch.tensor(feedback, dtype=dtype))
    return layer


def measure(device, *args):
    return astuple(alignment(layer_with(*args).to(device))["layer"])


@pytest.mark.parametrize(
    ("weight", "feedback", "expected"),
    [
        ([1, 0], [2, 2], (45, 0.5, 8**0.5)),
        ([1, -2], [-1, 2], (180, 0, 1)),
        ([0, 0], [1, 2], (90, 0, math.inf)),
        ([1, 2], [0, 0], (90, 0, 0)),
        ([0, 0], [0, 0], (0, 1, 1)),
        ([1, math.nan], [1, 2], (math.nan,) * 3),
        ([1, 2], [1, math.inf], (math.nan,) * 3),
    ],
)
def test_known_values(weight, feedback, expected, device):
    assert measure(device, weight, feedback) == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize(
    ("scale", "dtype"),
    [(2.0**-120, torch.bfloat16), (1e-30, torch.float32), (1e-200, torch.float64), (1e30, None)],
)
def test_the_scale_does_not_matter(scale, dtype, device):
    assert measure(device, [scale, 0], [scale, scale], dtype) == pytest.approx((45, 0.5, 2**0.5))


def test_tiny_angles_keep_their_digits(device):
    assert measure(device, [1, 0], [1, 1e-9])[0] == pytest.approx(math.degrees(1e-9), rel=1e-6)


def test_the_table_and_the_layers_stay_whole():
    model = nn.ModuleDict({"conv": ReciprocalConv2d(1, 2, 2), "fc": layer_with([1, 0], [2, 2])})
    report = alignment(model.double())
    assert list(report) == ["conv", "fc"]
    assert str(report).splitlines()[2].split() == ["fc", "45.0°", "50.0%", "2.83"]
    assert model.fc.feedback.tolist() == [[2, 2]]


def test_errors_give_the_remedy():
    with pytest.raises(ValueError, match="convert"):
        alignment(nn.Linear(2, 2))
    with pytest.raises(ValueError, match="to_empty"):
        alignment(Reciprocal(2, 2, device="meta"))
    with pytest.raises(KeyError, match="layers are"):
        alignment(Reciprocal(2, 2))["fc"]


def test_the_metric_averages_its_updates_until_reset():
    layer = layer_with([1, 0], [1, 1])
    metric = AlignmentMetric({"fc": layer})
    metric.update()
    layer.feedback.copy_(layer.weight.detach())
    assert metric()["angle/fc"] == 0
    assert {key: float(value) for key, value in metric.compute().items()} == pytest.approx(
        {"angle/fc": 22.5, "sign_agreement/fc": 0.75, "norm_ratio/fc": (1 + 2**0.5) / 2}
    )
    metric.reset()
    metric.update()
    assert metric.compute()["angle/fc"] == 0
    assert not metric.state_dict()


def test_a_clone_in_a_collection_still_watches_the_model():
    layer = layer_with([1, 0], [1, 1])
    metrics = MetricCollection([AlignmentMetric(layer), MeanMetric()]).clone(prefix="val/")
    layer.feedback.copy_(torch.tensor([0, 1]))
    metrics.update(torch.ones(2))
    assert metrics.compute()["val/angle/layer"] == 90


@pytest.mark.parametrize("like", ["cuda", "mps"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_device_compares_all_layers_itself_and_is_read_once(like, dtype, monkeypatch):
    from stand_in import stand_in

    monkeypatch.setattr("torchsal.metrics._PART", 70_001)
    model, expected = nn.ModuleList(Reciprocal(500, 400, dtype=dtype) for _ in range(4)), []
    for layer, noise in zip(model, [1, 1e-2, 1e-3, 1e-5], strict=True):
        layer.feedback.copy_(layer.weight.detach() * (1 + noise * torch.randn(400, 500)))
        w, b = layer.weight.detach().double().flatten(), layer.feedback.double().flatten()
        across = (b - w * (w @ b) / (w @ w)).norm()
        angle = math.degrees(math.atan2(across, w @ b / w.norm()))
        signs = (w.sign() == b.sign()).double().mean()
        expected.append((angle, float(signs), float(b.norm() / w.norm())))
    with stand_in(like) as card:
        metric = AlignmentMetric(model.to(card.device)).to(card.device)
        card.reset()
        report = alignment(model)
        assert card.waits == 1
        metric.update()
        assert card.reads == 2
    for found, wanted in zip(report.values(), expected, strict=True):
        assert astuple(found) == pytest.approx(wanted, rel=2e-4, abs=1e-9)
