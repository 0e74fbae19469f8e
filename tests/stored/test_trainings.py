"""A training that a release stored, as states or as a pickle, goes on as it did then."""

import warnings

import pytest
import stored_cases
import stored_catalogue as catalogue
import stored_models
import torch
from rule_cases import cheap, feedbacks, sgd, small_model, train
from stored_files import cases, entries, load, opened
from torch.testing import assert_close

import torchsal
from torchsal.seeds import seeded_generator

FIRST_RULES = load("dc4af2b/rules.pt", weights_only=True)
# The first release routed no parametrised layer. The last test here covers such models.
STATES = [case for case in cases("states") if case != ("dc4af2b", "states: sal parametrised")]


@pytest.fixture(autouse=True)
def brsf_draws_as_the_releases_did(monkeypatch):
    """They drew for each layer by itself. With that noise, a stored BRSF must go on exactly."""

    def draw(rule, layers, phase):
        generators = (seeded_generator("cpu", rule.seed, phase, at) for at in range(len(layers)))
        return {
            name: 1 - torch.rand(layer.feedback.numel(), generator=generator)
            for (name, layer), generator in zip(layers.items(), generators, strict=True)
        }

    monkeypatch.setattr(torchsal.BRSF, "_draw", draw)


def assert_same_course(model, before, later, spikes):
    """Compare a model with what the release went on to. Seeded spikes may differ from its own."""
    now, later = dict(model.state_dict()), dict(later)
    if not spikes:
        return assert_close(now, later)
    for each in now, later:  # That release counted the phases that an unused layer was spared.
        each.pop("0.feedback_substrate", None)
    for key in [key for key in later if key.endswith("feedback")]:
        # An unrelated B would be 1.4 away. That release left unused Bs as they were drawn.
        b, then, weight = now.pop(key), later.pop(key), key.removesuffix("feedback") + "weight"
        near = [then, *([now[weight]] if weight in now else [])]
        assert any(torch.dist(b, each) < 0.4 * each.norm() for each in near), key
    # A B that differs by its noise turns the optimizer's steps by a fraction of their length.
    keys = [name for name, _ in model.named_parameters()]
    ours, theirs, start = (torch.cat([x[k].flatten() for k in keys]) for x in (now, later, before))
    assert torch.dist(ours, theirs) < 0.2 * torch.dist(start, theirs)
    rest = later.keys() - keys
    return assert_close({k: now[k] for k in rest}, {k: later[k] for k in rest}, atol=0.01, rtol=0)


def assert_goes_on(name, entry, model, optimizer, rule):
    assert_close(model.state_dict(), entry["now"], rtol=0, atol=0)
    assert (rule.optimizer_steps, rule.phases) == (3, entry["phases"])
    catalogue.train(model, optimizer, entry["x"], 2)
    assert rule.optimizer_steps == 5
    if name != "online sal":  # Its machine draws from torch's generator, which was not stored.
        assert_same_course(model, entry["now"], entry["later"], isinstance(rule, torchsal.SAL))
    before = feedbacks(model).clone()
    if isinstance(rule, torchsal.SAL) and name != "sal partly frozen":
        rule.step()
        assert not torch.equal(feedbacks(model), before)


@pytest.mark.parametrize(("release", "key"), STATES)
def test_a_rules_state_goes_on(release, key):
    entry, name = entries(release)[key], key.partition(": ")[2]
    stored = opened(entry, weights_only=True)
    model, optimizer, rule = catalogue.training(name)
    if isinstance(rule, torchsal.SAL):
        rule.skip_unused = True  # as it was then
    model.load_state_dict(stored["model"])
    rule.load_state_dict(stored["rule"])
    assert_goes_on(name, entry, model, optimizer, rule)


@pytest.mark.parametrize(("release", "key"), cases("training"))
def test_a_pickled_training_goes_on(release, key):
    entry, name = entries(release)[key], key.partition(": ")[2]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        model, optimizer, rule = opened(entry)
    asked = ["rule.attach(model, optimizer) again" in str(x.message) for x in caught]
    # That release pickled a rule without its attachment, which matters to those that learn.
    assert asked == ([True] if release == "d4c1824" and name not in ("fa", "dfa") else [])
    if release == "d4c1824":
        rule.attach(model, optimizer)
    assert_goes_on(name, entry, model, optimizer, rule)


@pytest.mark.parametrize("name", FIRST_RULES)
def test_a_state_that_is_loaded_before_attaching_goes_on(name):
    stored, model = FIRST_RULES[name], small_model(seed=9)
    optimizer, rule = sgd(model), cheap(name)
    model.load_state_dict(stored["model"])
    rule.load_state_dict(stored["rule"])
    rule.attach(model, optimizer)
    train(model, optimizer, range(2, 4))
    assert rule.phases == 4
    assert_same_course(model, stored["model"], stored["later"], spikes=name == "sal")
    weights = dict(model.named_parameters())
    assert_close(weights, {key: stored["later"][key] for key in weights}, atol=0.01, rtol=0)


@pytest.mark.parametrize("name", stored_cases.RULES)
def test_a_state_of_sal_on_a_chip_or_with_following_goes_on(name):
    def resumed(offset):
        model, optimizer, rule = stored_cases.with_rule(name, seed=9)
        rule.skip_unused = True  # as it was then
        model.load_state_dict(stored["model"])
        rule.load_state_dict(stored["rule"])
        rule.seed += offset
        train(model, optimizer, range(2, 4))
        assert (rule.optimizer_steps, rule.phases) == (4, 4 if name == "local" else 1)
        return model

    def summed_angles(model):
        return sum(each.angle for each in list(torchsal.alignment(model).values())[1:])

    stored = load("d4c1824/rules.pt", weights_only=True)[name]
    if name != "local":
        return assert_same_course(resumed(0), stored["model"], stored["later"], spikes=False)
    # Two such short phases leave much noise in B, so the angles of several seeds are compared.
    then, *models = (resumed(offset) for offset in range(7))
    then.load_state_dict(stored["later"])
    assert_close(*(dict(x.named_parameters()) for x in (models[0], then)), atol=0.01, rtol=0)
    assert sum(map(summed_angles, models)) / len(models) < 1.1 * summed_angles(then)


@pytest.mark.parametrize("load_first", [True, False])
@pytest.mark.parametrize("name", FIRST_RULES)
def test_a_model_that_now_has_more_bs_loads_with_one_warning_and_learns_them(name, load_first):
    stored = load("dc4af2b/rules-partly-routed.pt", weights_only=True)[name]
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

    with warnings.catch_warnings(action="ignore"):
        train(model, optimizer, 2)
    bare = {"cell.weight_ih", "cell.weight_hh", "mixer.0"}
    assert set(rule.layers) == {"first", "middle", "last"} | bare
    assert rule.phases == 4
    assert torch.equal(model.cell.weight_ih_feedback, before) == (name in ("fa", "dfa"))
