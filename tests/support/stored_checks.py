"""Open one file of tests/stored/format-1-hardware, and compare it with its stored results.

The checks live here so that a new process can import them.
"""

import warnings
from pathlib import Path

import stored_cases
import torch
from rule_cases import train
from stored_models import output_and_error
from torch.testing import assert_close

FOLDER = Path(__file__).parents[1] / "stored" / "format-1-hardware"


def unpickled(name):
    return torch.load(FOLDER / f"{name.replace(' ', '-')}.pickle", weights_only=False)


def model(name):
    loaded, x, expected, inferred = unpickled(name)
    with torch.no_grad():
        assert_close(loaded.eval()(x), inferred)
    assert_close(output_and_error(loaded.train(), x), expected)


def sampler(name):
    learner, states, effective_weight = unpickled(name)
    assert_close(learner.network.effective_weight(), effective_weight)
    assert torch.equal(learner.network.sample(200, seed=0), states)
    learner.step()
    assert learner.cycles == 3


def circuit(name):
    loaded, readout = unpickled(name)
    assert_close(loaded(torch.ones(2, 2), seed=0), readout)
    loaded.align(torch.ones(2, 2), seed=1)


def rule_state(name):
    stored = torch.load(FOLDER / "rules.pt", weights_only=True)[name]
    resumed, optimizer, rule = stored_cases.with_rule(name, seed=9)
    resumed.load_state_dict(stored["model"])
    rule.load_state_dict(stored["rule"])
    _goes_on_as_it_did(name, resumed, optimizer, rule)


def pickled_rule(name):
    """That release pickled a rule without its attachment, so one warning asks for a new one."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        resumed, optimizer, rule = unpickled(f"rule {name}")
    assert ["rule.attach(model, optimizer) again" in str(x.message) for x in caught] == [True]
    _goes_on_as_it_did(name, resumed, optimizer, rule.attach(resumed, optimizer))


def _goes_on_as_it_did(name, resumed, optimizer, rule):
    train(resumed, optimizer, range(2, 4))
    assert (rule.optimizer_steps, rule.phases) == (4, 4 if name == "local" else 1)
    later = torch.load(FOLDER / "rules.pt", weights_only=True)[name]["later"]
    assert_close(resumed.state_dict(), later)
