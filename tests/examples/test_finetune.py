"""Pretrained weights from the hub are within the tolerance after the first step."""

import importlib.util
import re
from pathlib import Path

import pytest
import timm
import torch
from huggingface_hub import hf_hub_download
from rule_cases import angles

import torchsal

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error:.*(tolerance|backprop)")]
MINILM = "sentence-transformers/all-MiniLM-L6-v2"


def require(repository):
    try:
        hf_hub_download(repository, "model.safetensors")
    except OSError as error:
        pytest.skip(f"{repository} cannot be downloaded: {error}")


@pytest.fixture(scope="module")
def example():
    path = Path(__file__).parents[2] / "examples" / "finetune.py"
    spec = importlib.util.spec_from_file_location("finetune", path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def test_the_sentences_are_balanced_and_hold_no_year(example):
    for part in example.read_sentences():
        counts = torch.tensor([era for _, era in part]).bincount().tolist()
        assert counts == [len(part) // 3] * 3
        assert not any(re.search(r"\d", sentence) for sentence, _ in part)


def test_minilm_is_aligned_after_its_first_step(example, monkeypatch):
    require(MINILM)
    train, test = example.read_sentences()
    monkeypatch.setattr(example, "read_sentences", lambda: (train, test[::50]))
    _, _, gradient_angle = example.finetune(MINILM, rule := torchsal.SAL(), steps=1, seed=0)
    assert max(angles(rule.layers)) < 15
    assert 0 < gradient_angle < 75


def test_resnet18_is_aligned_after_its_first_step():
    require("timm/resnet18.a1_in1k")
    model = torchsal.convert(timm.create_model("resnet18.a1_in1k", pretrained=True))
    optimizer = torch.optim.SGD(model.parameters(), lr=1e-4)
    torchsal.SAL().attach(model, optimizer)
    model(torch.randn(2, 3, 64, 64)).logsumexp(1).mean().backward()
    optimizer.step()
    assert max(angles(model)) < 15
