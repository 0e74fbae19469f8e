"""A folder of torch.distributed.checkpoint from an unsharded training, with a rule in format 1."""

import tarfile

import pytest
import torch
import torch.distributed.checkpoint as dcp
from stored_checkpoints import RULES, train, training
from stored_files import FOLDER
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is")


@pytest.fixture
def checkpoints(tmp_path):
    with tarfile.open(FOLDER / "834cddb" / "checkpoints.tar.xz") as packed:
        packed.extractall(tmp_path, filter="data")
    return tmp_path / "checkpoints"


@pytest.mark.parametrize("name", RULES)
def test_it_goes_on_once_it_is_made_one_file(name, checkpoints):
    model, optimizers, rule = training(name, seed=9)
    dcp_to_torch_save(checkpoints / name, checkpoints / "state.pt")
    saved = torch.load(checkpoints / "state.pt", weights_only=True)
    model.load_state_dict(saved["model"])
    rule.load_state_dict(saved["rule"])
    steps = [(name, record.steps) for name, record in rule.records.items()]
    assert steps == [("0", 3), ("1", 3), ("2", 3), ("3", 2)]
    train(model, optimizers, range(3, 9))
    later = torch.load(checkpoints / f"{name}-later.pt", weights_only=True)
    torch.testing.assert_close(model.state_dict(), later)


def test_it_is_not_loaded_in_part(checkpoints):
    _, _, rule = training("kp")
    lenient = dcp.DefaultLoadPlanner(allow_partial_load=True)
    with pytest.raises(ValueError, match="dcp_to_torch_save"):
        dcp.load({"rule": rule}, checkpoint_id=checkpoints / "kp", planner=lenient)
