"""Files that the release of format 1 wrote open, go on and report as they did then."""

import tarfile
import warnings
from pathlib import Path

import pytest
import stored_models
import torch
from rule_cases import cheap, sgd, small_model, train
from torch.testing import assert_close

import torchsal
from torchsal_recipes.report.collection import collect
from torchsal_recipes.runs.folder import Run

FOLDER = Path(__file__).parent / "format-1"
FITS = "symmnet-sal", "spiking-sal", "ssn-synaptic_sal", "ssn-patterns", "microcircuit-sal"
RULES = torch.load(FOLDER / "rules.pt", weights_only=True)

pytestmark = pytest.mark.usefixtures("sandbox")


def unpickled(name):
    return torch.load(FOLDER / name, weights_only=False)


@pytest.fixture
def runs(sandbox):
    with tarfile.open(FOLDER / "runs.tar.xz") as packed:
        packed.extractall(filter="data")
    return Path("runs")


@pytest.mark.filterwarnings("error:.*torchsal")
@pytest.mark.parametrize(
    "name", ["attention", "traced", "spiking", "direct feedback", "with a metric"]
)
def test_a_pickled_model_gives_its_output_and_error(name):
    model, x, expected = unpickled("models.pickle")[name]
    assert_close(stored_models.output_and_error(model, x), expected)


def test_a_pickled_model_takes_a_rule_and_reverts():
    model, x, (output, _) = unpickled("models.pickle")["attention"]
    torchsal.BP().attach(model).remove()
    through_b = stored_models.output_and_error(model, x)
    assert_close(stored_models.output_and_error(torchsal.revert(model), x), through_b)
    assert_close(through_b[0], output)


def test_pickled_networks_give_their_spikes_and_learn_on():
    stored = unpickled("networks.pickle")
    for learner, states in stored["learners"]:
        assert torch.equal(learner.network.sample(50, seed=0), states)
        learner.step()
        assert learner.cycles == 3
    circuit, readout = stored["circuit"]
    assert_close(circuit(torch.ones(2, 2), seed=0), readout)


@pytest.mark.parametrize("name", RULES)
def test_a_rule_goes_on_as_it_did(name):
    stored, model = RULES[name], small_model(seed=9)
    optimizer, rule = sgd(model), cheap(name)
    model.load_state_dict(stored["model"])
    rule.load_state_dict(stored["rule"])
    train(model, rule.attach(model, optimizer) and optimizer, range(2, 4))
    assert rule.phases == 4
    now, later = dict(model.state_dict()), dict(stored["later"])
    if name == "sal":  # Its kernel draws other spikes now. An unrelated B would be 1.4 away.
        for key in "2.feedback", "4.feedback":
            assert torch.dist(now.pop(key), later[key]) < 0.4 * later.pop(key).norm()
    assert_close(now, later, **({"atol": 0.01, "rtol": 0} if name == "sal" else {}))


@pytest.mark.parametrize("name", FITS)
def test_a_run_scores_and_resumes(name, runs, no_figures, succeed):
    old = Run(runs / f"{name}-1")
    # A spiking classifier also reports its costs, which the stored run did not.
    costs = {"test/spikes", "test/synaptic_operations"} if name == "spiking-sal" else set()
    keys = old.summary().keys() | costs
    assert succeed("test", "--ckpt_path", old.path).summary().keys() <= keys
    resumed = succeed("fit", "--ckpt_path", old.path, "--trainer.max_epochs=2")
    added = {"local"} if name == "spiking-sal" else set()
    assert resumed.summary().keys() == keys | added
    assert resumed.metrics()[0] == old.metrics()[0]
    assert torch.load(resumed.path / "last.ckpt", weights_only=True)["epoch"] == 1


def test_old_and_new_runs_of_one_config_are_reported_together(runs, no_figures, succeed, command):
    repeat = "--config", runs / "microcircuit-sal-1" / "config.yaml"
    succeed("fit", *repeat, "--seed_everything=1")
    status, output = command("report", runs)
    assert status == 0
    assert "left out" not in output.out
    listed = (runs / "report" / "runs.csv").read_text("utf-8")
    assert all(f"{name}-1" in listed for name in (*FITS, "two-layer"))
    assert "class_path" not in (runs / "report" / "summary.csv").read_text("utf-8")


@pytest.mark.parametrize("name", ["symmnet-sal", "spiking-sal"])
def test_a_setting_that_came_later_does_not_split_the_seeds(name, runs, no_figures, succeed):
    new = succeed("fit", "--config", runs / f"{name}-1" / "config.yaml", "--seed_everything=1")
    groups = [group for family in collect(runs)[0] for group in family.groups]
    (repeats,) = (group.results for group in groups if group.name == new.about["name"])
    assert len(repeats) == 2


def test_a_finished_sweep_is_not_run_again(runs, command):
    _, output = command("sweep", *stored_models.SWEEP, "--dry-run")
    assert "1 finished before, 0 to go" in output.out


@pytest.mark.parametrize("load_first", [True, False])
@pytest.mark.parametrize("name", RULES)
def test_a_model_that_now_has_more_bs_loads_with_one_warning_and_learns_them(name, load_first):
    stored = torch.load(FOLDER / "rules-partly-routed.pt", weights_only=True)[name]
    model, rule = torchsal.convert(stored_models.PartlyRouted()), cheap(name)
    optimizer, before = sgd(model), model.cell.weight_ih_feedback.clone()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if not load_first:
            rule.attach(model, optimizer)
        model.load_state_dict(stored["model"])
        rule.load_state_dict(stored["rule"])
        rule.attach(model, optimizer)
    assert ["as it was drawn" in str(each.message) for each in caught] == [True]
    assert_close({key: model.state_dict()[key] for key in stored["model"]}, stored["model"])
    assert_close(rule.state, stored["rule"]["state"])
    assert list(rule.layers) == [
        "first",
        "middle",
        "last",
        "cell.weight_ih",
        "cell.weight_hh",
        "mixer.0",
    ]

    with warnings.catch_warnings(action="ignore"):
        train(model, optimizer, 2)
    assert rule.phases == 4
    assert torch.equal(model.cell.weight_ih_feedback, before) == (name in ("fa", "dfa"))
