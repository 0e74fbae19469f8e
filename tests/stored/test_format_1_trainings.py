"""What commit 54d7177 pickled in the middle of training goes on, with no call and no warning."""

import lzma
from io import BytesIO
from pathlib import Path

import pytest
import torch
from rule_cases import feedbacks
from torch.testing import assert_close

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FILE = Path(__file__).parent / "format-1-trainings.pickle.xz"
LEARNING = "calibrated", "frozen", "following on a chip", "own neuron", "spiking", "kp", "boltzmann"


@pytest.fixture(scope="module")
def trainings():
    return torch.load(BytesIO(lzma.decompress(FILE.read_bytes())), weights_only=False)


@pytest.mark.parametrize("name", [*LEARNING, "scfa", "dfa"])
def test_a_pickled_training_goes_on(name, trainings):
    model, optimizer, rule, x, output, state = trainings[name]
    before = feedbacks(model).clone()
    rule.load_state_dict(state)
    if name == "boltzmann":
        model.wake_sleep(x)
    else:
        assert_close(now := model(x), output)
        now.square().mean().backward()
    optimizer.step()
    assert rule.optimizer_steps == 2
    if name != "boltzmann":
        rule.step()
    assert name not in LEARNING or not torch.equal(feedbacks(model), before)
