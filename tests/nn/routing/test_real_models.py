"""Models of transformers, PEFT, torchvision and timm."""

import copy
from functools import partial

import pytest
import real_models as real
import torch
from nn.references import set_feedback_to_weight
from torch.testing import assert_close

import torchsal
from torchsal.nn.layers.finding import named_layers

pytestmark = pytest.mark.filterwarnings("error:.*(stay on backprop|Errors pass through)")

MODELS = {
    "gpt2": (real.gpt2, real.text),
    "mixtral": (real.mixtral, real.text),
    **{
        f"mixtral, {way}": (partial(real.mixtral, experts_implementation=way), real.text)
        for way in ("eager", "batched_mm", "grouped_mm")
    },
    "t5": (real.t5, real.text),
    "lora": (real.lora, real.text),
    "swin": (real.swin, real.images),
    "swin v2": (partial(real.swin, block="SwinTransformerBlockV2"), real.images),
    "nfnet": (real.nfnet, real.images),
    "unet": (real.UNet, real.images),
}


def moved(example, device):
    return {key: each.to(device) for key, each in example.items()}


def all_gradients(model, example):
    torch.manual_seed(0)
    trained = [each for each in model.parameters() if each.requires_grad]
    return torch.autograd.grad(real.loss_of(model, example), trained)


@pytest.mark.parametrize("name", MODELS)
def test_every_error_goes_through_b(name, device):
    make, example = MODELS[name]
    stock, example = (
        make().to(device).double() if name == "nfnet" else make().to(device),
        moved(example(), device),
    )
    example = {"x": example["x"].double()} if name == "nfnet" else example
    model = torchsal.convert(copy.deepcopy(stock), strict=True)
    report = torchsal.audit(model, **example)
    assert report.coverage == 1 > torchsal.audit(stock, **example).coverage == 0
    assert set(report.values()) <= {"feedback", "idle"}

    all_gradients(model, example)  # shows what each B stands for
    expected = all_gradients(stock, example)
    assert_close(
        all_gradients(set_feedback_to_weight(model), example), expected, atol=1e-5, rtol=1e-3
    )
    layers = named_layers(model)
    assert set(layers) == set(report)
    unchanged = all_gradients(model, example)
    for key, layer in layers.items():
        layer.feedback.neg_()
        same = all(map(torch.equal, all_gradients(model, example), unchanged))
        assert same == (report[key] == "idle"), key
        layer.feedback.neg_()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("deberta-v2", {"relative_attention": True, "pos_att_type": ["p2c", "c2p"]}),
        ("xlnet", {"d_inner": 16, "d_head": 8, "d_model": 16, "n_head": 2}),
        ("cohere", {"use_qk_norm": True}),
        ("mamba", {}),
    ],
)
def test_positions_and_gains_raise_no_false_alarm(name, options):
    import transformers

    sizes = {"hidden_size": 16, "num_attention_heads": 2, "num_hidden_layers": 1, "vocab_size": 50}
    config = transformers.AutoConfig.for_model(name, **sizes, **options)
    model = torchsal.convert(transformers.AutoModel.from_config(config), strict=True)
    model(real.text()["input_ids"])[0].sum().backward()
    assert torchsal.audit(model, real.text()["input_ids"]).coverage == 1


@pytest.mark.parametrize("name", ["gpt2", "mixtral", "lora", "nfnet"])
def test_sal_aligns_every_b_that_is_used(name, device):
    make, example = MODELS[name]
    model = torchsal.convert(make()).to(device)
    optimizer = torch.optim.AdamW(model.parameters(), lr=1e-4)
    torchsal.SAL().attach(model, optimizer)
    real.loss_of(model, moved(example(), device)).backward()
    optimizer.step()
    used = {key: layer for key, layer in named_layers(model).items() if layer.sends_errors}
    assert max(each.angle for each in torchsal.alignment(used).values()) < 30


def test_a_grown_vocabulary_trains_after_converting_again():
    model, example = torchsal.convert(real.gpt2()), real.text()
    model.resize_token_embeddings(53, mean_resizing=False)
    with pytest.raises(ValueError, match=r"convert\(model\) again"):
        real.loss_of(model, example).backward()
    real.loss_of(torchsal.convert(model), example).backward()
    assert torchsal.audit(model, **example).coverage == 1
    assert model.lm_head.feedback.shape == (53, 16)
