import math

import pytest
import timm
import torch
import torchvision
from torch.optim.optimizer import register_optimizer_step_pre_hook

import torchsal
from torchsal_recipes.models.vision import ImageClassifier
from torchsal_recipes.runs.config_files import read_config

SHORT = (
    *("--data.dataset=sample", "--data.batch_size=4", "--trainer.max_epochs=1"),
    *(f"--trainer.limit_{stage}_batches=2" for stage in ("train", "val", "test")),
)
pytestmark = pytest.mark.usefixtures("no_figures")


def test_resnet20_has_the_published_size():
    # He et al. (2016) give 0.27 million parameters, in 20 layers with weights.
    model = ImageClassifier()
    assert sum(each.numel() for each in model.parameters()) == 269_722
    assert len(torchsal.alignment(model)) == 20


@pytest.mark.parametrize(
    ("architecture", "shape"),
    [
        ("resnet20", (1, 27, 30)),
        ("torchvision/shufflenet_v2_x0_5", (1, 32, 32)),
        ("timm/test_vit", (3, 32, 48)),
        pytest.param("torchvision/googlenet", (3, 32, 32), marks=pytest.mark.slow),
    ],
)
def test_every_error_of_an_architecture_goes_through_b(architecture, shape):
    model = ImageClassifier(architecture, image_shape=shape, classes=7)
    images = torch.randn(2, *shape)
    assert model(images).shape == (2, 7)
    assert torchsal.audit(model, images).coverage == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"architecture": "resnet18"}, "torchvision/NAME"),
        ({"architecture": "torchvision/resnet19"}, "resnet18"),
        ({"architecture": "torchvision/fcn_resnet50"}, "no image classifier"),
        ({"architecture": "timm/hf-hub:someone/model"}, "no image classifier"),
        ({"pretrained": True}, "no pretrained weights"),
        ({"architecture": "torchvision/squeezenet1_0", "image_shape": (3, 8, 8)}, "data.size"),
        ({"label_smoothing": 1.5}, "label_smoothing"),
    ],
    ids=str,
)
def test_a_wrong_option_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        ImageClassifier(**options)


def test_the_configs_differ_only_in_their_rule():
    names = "bp", "fa", "usf", "kp", "sal", "sal_follow"
    configs = [read_config(f"vision/{name}") for name in names]
    assert [each.pop("rule")["name"] for each in configs] == [*names[:-1], "sal"]
    assert all(each == configs[0] for each in configs)


def test_under_bp_a_fit_steps_as_the_options_say(succeed):
    seen = []
    hook = register_optimizer_step_pre_hook(
        lambda optimizer, *_: seen.append((type(optimizer), dict(optimizer.param_groups[0])))
    )
    options = "--model.optimizer=adamw", "--model.weight_decay=0.2", "--trainer.max_epochs=2"
    with hook:
        run = succeed("fit", "vision/sal", "--rule.name=bp", *SHORT, *options)
    kinds, groups = zip(*seen, strict=True)
    cosine = [(1 + math.cos(math.pi * step / 4)) / 2 for step in range(4)]
    expected = [1e-3 * x * warmup for x, warmup in zip(cosine, (0.5, 1, 1, 1), strict=True)]
    assert [each["lr"] for each in groups] == pytest.approx(expected)
    assert (kinds[0], groups[0]["weight_decay"]) == (torch.optim.AdamW, 0.2)
    assert run.path.name == "vision-bp-1"
    assert max(x.angle for x in torchsal.alignment(torchsal.load_run(run.path)).values()) < 0.01


def test_labels_are_smoothed_in_training_only():
    model, logits = ImageClassifier(label_smoothing=0.2), torch.randn(1, 10)
    surprise, label = -logits.log_softmax(1)[0], torch.tensor([3])
    assert model.loss(logits, label) == pytest.approx(0.8 * surprise[3] + 0.2 * surprise.mean())
    assert model.eval().loss(logits, label) == pytest.approx(surprise[3])


@pytest.mark.parametrize("architecture", ["torchvision/shufflenet_v2_x0_5", "timm/test_resnet"])
def test_pretrained_weights_are_fetched_for_a_new_fit_only(architecture, succeed, monkeypatch):
    library, name = architecture.split("/")
    module, function = (
        (timm, "create_model") if library == "timm" else (torchvision.models, "get_model")
    )
    create = getattr(module, function)
    trained, fetches = create(name), []

    def create_or_fetch(name, pretrained=False, weights=None, **options):
        fetches.extend([name] * bool(pretrained or weights))
        return trained if pretrained or weights else create(name, **options)

    monkeypatch.setattr(module, function, create_or_fetch)
    options = f"--model.architecture={architecture}", "--model.pretrained=true", "--model.lr=1e-12"
    run = succeed("fit", "vision/bp", *SHORT, *options, "--data.size=28")
    run = succeed("fit", run.path, "--trainer.max_epochs=2")
    network = torchsal.load_run(run.path).network
    assert fetches == [name]
    assert len(network.fc.weight) == 10
    for key, expected in trained.named_parameters():
        if not key.startswith("fc."):
            torch.testing.assert_close(network.get_parameter(key).detach(), expected.detach())
