"""B on its way through PEFT's files, and those files in PEFT without torchsal."""

import copy
import json
import pickle
import shutil
from pathlib import Path

import peft
import pytest
import real_models as real
import torch
import transformers
from torch import nn
from torch.testing import assert_close

import torchsal
from torchsal.huggingface import locate_feedback

pytestmark = pytest.mark.filterwarnings("error:.*(adapter keys|feedback weights|another B)")


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    # PEFT would ask the hub about the name of a local folder.
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    torchsal.convert(real.gpt2()).save_pretrained("base")


def base():
    return transformers.GPT2LMHeadModel.from_pretrained("base")


def lora(**options):
    return peft.LoraConfig(r=4, fan_in_fan_out=True, init_lora_weights=False, **options)


def adapted(config=None, name="default"):
    return torchsal.convert(peft.get_peft_model(base(), config or lora(), name)).eval()


def loaded(folder, *args, **options):
    return peft.PeftModel.from_pretrained(base(), folder, *args, **options)


def feedbacks(model, part="", renamed=("", "")):
    state = model.state_dict()
    found = {k.replace(*renamed): v.clone() for k, v in state.items() if "feedback" in k}
    found = {key: value for key, value in found.items() if part in key}
    assert found
    return found


def assert_equal(first, second):
    assert_close(first, second, rtol=0, atol=0)


CONFIGS = {
    "lora": lambda: lora(task_type="CAUSAL_LM"),
    "trained copies": lambda: lora(modules_to_save=["c_fc"]),
    "embedding and head": lambda: lora(target_modules=["wte", "lm_head"]),
    "dora": lambda: lora(use_dora=True),
    "ia3": lambda: peft.IA3Config(fan_in_fan_out=True),
    "prompt": lambda: peft.PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=2),
}


@pytest.mark.parametrize("kind", CONFIGS)
def test_an_adapter_loads_in_stock_peft_and_every_b_comes_back(kind):
    model, example = adapted(CONFIGS[kind]()), real.text()
    before = feedbacks(model)
    model.save_pretrained("saved", safe_serialization=kind != "trained copies")
    assert_equal(feedbacks(model), before)
    again = loaded("saved")
    with torch.no_grad():
        assert_close(again(**example).logits, model(**example).logits)
    assert_equal(feedbacks(torchsal.convert(again)), before)
    other = adapted(CONFIGS[kind]())
    other.load_adapter("saved", "default")
    assert_equal(feedbacks(other), before)


def test_a_plain_module_under_another_name_and_on_its_substrate():
    stock = nn.Sequential(nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 2))
    config = peft.LoraConfig(r=2, target_modules=["0"], init_lora_weights=False)
    model = torchsal.convert(peft.get_peft_model(copy.deepcopy(torchsal.convert(stock)), config))
    torchsal.Substrate(gain=0.3).apply(model).save_pretrained("saved")
    again = torchsal.convert(peft.PeftModel.from_pretrained(stock, "saved", "model"))
    assert_equal(feedbacks(again), feedbacks(model, renamed=(".default.", ".model.")))
    assert_equal(again(torch.ones(8)), model(torch.ones(8)))


def test_the_base_may_be_converted_first():
    model = torchsal.convert(peft.get_peft_model(torchsal.convert(base()), lora()))
    model.save_pretrained("saved")
    again = peft.PeftModel.from_pretrained(torchsal.convert(base()), "saved")
    assert_equal(feedbacks(torchsal.convert(again)), feedbacks(model))


def test_a_base_that_was_saved_with_b_keeps_it_under_an_adapter():
    model = torchsal.convert(real.gpt2())
    model.save_pretrained("base")
    again = torchsal.convert(peft.get_peft_model(base(), lora(modules_to_save=["c_fc"])))
    assert_equal(feedbacks(again.merge_and_unload()), feedbacks(model))


def test_several_adapters_keep_their_own_b():
    model = adapted()
    model.add_adapter("mlp", lora(target_modules=["c_proj"], modules_to_save=["c_fc"]))
    torchsal.convert(model).save_pretrained("saved")
    again = loaded("saved")
    again.load_adapter("saved", "mlp", subfolder="mlp")
    assert_equal(feedbacks(torchsal.convert(again)), feedbacks(model))
    alone = torchsal.convert(loaded("saved/mlp"))
    expected = feedbacks(model, "c_proj.lora_A", ("A.mlp", "A.default"))
    assert_equal(feedbacks(alone, "c_proj.lora_A"), expected)


def test_a_further_adapter_leaves_the_b_in_use_alone():
    model, other = adapted(), adapted(lora(modules_to_save=["c_fc"]))
    other.save_pretrained("other")
    before = feedbacks(model, "attn")
    model.load_adapter("other", "second")
    after = feedbacks(torchsal.convert(model))
    assert_equal({key: after[key] for key in before}, before)
    assert_equal(feedbacks(model, "second"), feedbacks(other, "second", ("default", "second")))
    pickle.dumps(model)  # No hook of the load is left on the copies that PEFT made.


def test_a_later_convert_fills_only_new_layers():
    model = adapted()
    model.save_pretrained("saved")
    again = torchsal.convert(loaded("saved"), include="*.attn")
    for key, feedback in again.named_buffers():
        if key.endswith("feedback"):
            feedback.mul_(1.1)
    learned = feedbacks(again)
    assert_equal(feedbacks(torchsal.convert(again)), feedbacks(model) | learned)


def test_a_folder_is_recorded_as_it_was_spelled_and_holds_only_the_adapters_b():
    adapted().save_pretrained("out/saved")
    config = Path("out/saved/adapter_config.json").read_text()
    assert json.loads(config)["auto_mapping"]["torchsal_feedback"]["folder"] == "out/saved"
    assert not any(bytes(Path.cwd()) in file.read_bytes() for file in Path("out/saved").iterdir())
    size = Path("out/saved/adapter_feedback.safetensors").stat().st_size
    assert size < Path("base/model.safetensors").stat().st_size / 10


@pytest.mark.parametrize("is_replaced", [False, True])
def test_a_moved_folder_is_refused_until_it_is_named(is_replaced):
    model = adapted()
    model.save_pretrained("latest")
    shutil.move("latest", "best")
    if is_replaced:
        adapted().save_pretrained("latest")
    again = loaded("best")
    with pytest.raises(ValueError, match="locate_feedback"):
        torchsal.convert(again)
    assert not any("feedback" in key for key in again.state_dict())
    with pytest.raises(FileNotFoundError, match="no B was saved"):
        locate_feedback(again, ".")
    with pytest.raises(ValueError, match="no adapter 'other'"):
        locate_feedback(again, "best", "other")
    locate_feedback(again, "best")
    assert_equal(feedbacks(torchsal.convert(again)), feedbacks(model))

    locate_feedback(without := loaded("best"), None)
    torchsal.convert(without)
    shutil.rmtree("best")
    assert_equal(feedbacks(torchsal.convert(again)), feedbacks(model))


def test_a_base_with_another_b_is_named_unless_both_are_aligned():
    model = adapted()
    torchsal.align(model)
    model.save_pretrained("saved")
    with pytest.warns(UserWarning, match="base model with another B"):
        again = torchsal.convert(loaded("saved"))
    assert_equal(feedbacks(again, "lora"), feedbacks(model, "lora"))
    with pytest.warns(UserWarning, match="base model with another B"):
        again.load_adapter("saved", "default")
    torchsal.align(aligned := torchsal.convert(base()))
    aligned.save_pretrained("base")
    torchsal.convert(loaded("saved"))


def test_an_adapter_of_stock_peft_loads_into_a_converted_model():
    peft.get_peft_model(base(), lora(modules_to_save=["c_fc"])).save_pretrained("stock")
    model = adapted(lora(modules_to_save=["c_fc"]))
    before = feedbacks(model)
    with pytest.warns(UserWarning, match="no feedback weights"):
        model.load_adapter("stock", "default")
    assert_equal(feedbacks(model), before)


def test_b_keeps_the_precision_of_an_adapter_on_a_base_of_lower_precision():
    def build():
        return torchsal.convert(peft.get_peft_model(base().bfloat16(), lora()))

    model, other = build(), build()
    model.save_pretrained("saved")
    other.load_adapter("saved", "default", low_cpu_mem_usage=True)
    assert_equal(feedbacks(other), feedbacks(model))


def test_a_merged_model_is_saved_whole_with_its_b():
    model, example = adapted(), real.text()
    expected = model(**example).logits
    merged = model.merge_and_unload()
    merged.save_pretrained("merged")
    again = torchsal.convert(transformers.GPT2LMHeadModel.from_pretrained("merged"))
    assert_equal(feedbacks(again), feedbacks(merged))
    assert_close(again(**example).logits, expected)
    assert torchsal.audit(merged.requires_grad_(), **example).coverage == 1


def test_the_adapters_of_transformers_itself():
    model = base()
    model.add_adapter(lora(task_type="CAUSAL_LM"))
    torchsal.convert(model).save_pretrained("saved")
    again = transformers.AutoModelForCausalLM.from_pretrained("saved")
    assert_equal(feedbacks(torchsal.convert(again)), feedbacks(model))
    wrapped = torchsal.convert(peft.AutoPeftModelForCausalLM.from_pretrained("saved"))
    assert_equal(feedbacks(wrapped.get_base_model()), feedbacks(model))


def test_a_copy_saves_its_own_b_and_a_reverted_model_none():
    twin = copy.deepcopy(adapted())
    for key, feedback in twin.named_buffers():
        if "lora" in key:
            feedback.neg_()
    twin.save_pretrained("twin")
    again = torchsal.convert(loaded("twin"))
    assert_equal(feedbacks(again), feedbacks(twin))
    torchsal.revert(again).save_pretrained("reverted")
    assert not any(b"feedback" in file.read_bytes() for file in Path("reverted").glob("adapter*"))
