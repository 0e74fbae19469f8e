"""A PEFT adapter's folder, as ``save_pretrained`` of 834cddb wrote it.

It is a LoRA of rank 2 on ``table`` and ``fc``, with a trained copy of ``head``. Each B is −W.
"""

from collections import OrderedDict

import peft
import pytest
import torch
from stored_files import FOLDER
from torch import nn

import torchsal
from torchsal.huggingface import locate_feedback

ADAPTER = FOLDER / "834cddb" / "adapter"


def base():
    parts = OrderedDict(table=nn.Embedding(6, 4), fc=nn.Linear(4, 4), head=nn.Linear(4, 2))
    return nn.Sequential(parts)


def by_load_adapter():
    config = peft.LoraConfig(r=2, target_modules=["table", "fc"], modules_to_save=["head"])
    model = torchsal.convert(peft.get_peft_model(base(), config))
    model.load_adapter(ADAPTER, "default")
    return model


def by_from_pretrained():
    locate_feedback(model := peft.PeftModel.from_pretrained(base(), ADAPTER), ADAPTER)
    return torchsal.convert(model)


@pytest.mark.filterwarnings("error:.*(adapter keys|feedback weights|another B)")
@pytest.mark.parametrize("load", [by_load_adapter, by_from_pretrained])
def test_an_adapter_opens_with_its_b(load):
    state = load().state_dict()
    keys = [key for key in state if "default" in key and key.endswith("feedback")]
    assert len(keys) == 5
    for key in keys:
        weight = state[key.replace(".feedback", ".weight").removesuffix("_feedback")]
        assert torch.equal(state[key], -weight)
