import doctest
import re
import shlex
import sys
from pathlib import Path

import pytest
import yaml
from commands import recipe_of

import torchsal
from torchsal_recipes.loading import load_run
from torchsal_recipes.own_rules import create_rule

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


@pytest.mark.slow
def test_the_manuals_example_runs_as_it_is_printed(command, monkeypatch):
    manual = (Path(__file__).parents[3] / "docs" / "recipes.md").read_text("utf-8")
    section = manual.partition("## Your own model, data and rule")[2].partition("\n## ")[0]
    blocks = dict(re.findall(r"^```(\w+)\n(.*?)^```", section, re.MULTILINE | re.DOTALL))
    Path("spirals.py").write_text(blocks["python"])
    Path("spirals.yaml").write_text(blocks["yaml"])
    with monkeypatch.context() as in_the_shell:
        in_the_shell.setattr(sys, "path", list(sys.path))
        for line in blocks["sh"].splitlines():
            status, output = command(*shlex.split(line)[1:])
            assert status == 0, output.err
    del sys.modules["spirals"]
    session = doctest.DocTestParser().get_doctest(blocks["pycon"], {}, "manual", None, 0)
    assert doctest.DocTestRunner().run(session) == (0, 4)
    page = Path("runs/report/index.html").read_text("utf-8")
    assert all(text in page for text in ("test/error_rate", "spirals.SlowCopy", "Net on Spirals"))


@pytest.mark.slow
def test_a_rule_of_ones_own_takes_options_and_resumes(no_figures, tiny, succeed):
    own = (
        "--rule.name=toy_recipes.Scaled",
        "--rule.include=fc2",
        "--rule.options.factor=-2",
        "--rule.options.every=1",
    )
    run = succeed(*tiny, *own, "--trainer.max_epochs=1")
    resumed = succeed("fit", "--trust-code", run.path, "--trainer.max_epochs=2")
    layer = load_run(resumed.path, trust_code=True).fc2
    assert layer.feedback.equal(-2 * layer.weight)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("nowhere.Rule", {}, "No module named 'nowhere'"),
        ("toy_recipes.scaled", {}, "no attribute 'scaled'"),
        ("builtins.print", {}, "not a subclass of torchsal.Rule"),
        ("toy_recipes.Scaled", {"rate": 1}, "no option 'rate'. Use one of: factor, every, seed"),
        ("Scaled", {}, "my_module.MyRule"),
    ],
)
def test_a_wrong_rule_is_named(name, options, message):
    with pytest.raises(ValueError, match=message):
        create_rule(name, **options)


def test_torchsals_rules_keep_their_dotted_names():
    assert type(create_rule("SAL.paper")) is type(torchsal.SAL.paper())
    assert type(create_rule("torchsal.KP")) is torchsal.KP


@pytest.mark.parametrize(
    ("lines", "arguments", "name"),
    [
        ("rule: null", [], None),
        ("rule.name: null", [], None),
        ("", ["--rule", "null"], None),
        ("", ["--rule.name=null"], None),
        (
            "rule: {class_path: toy_recipes.Scaled, init_args: {factor: 2}}",
            [],
            "toy_recipes.Scaled",
        ),
        ("", ["--rule=KP"], "kp"),
        ("", ["--rule=rule.yaml"], "usf"),
    ],
)
def test_the_spellings_of_a_rule_and_of_none(lines, arguments, name, tiny):
    Path("mine.yaml").write_text(f"extends: {tiny[-1]}\n{lines}")
    Path("rule.yaml").write_text("name: usf")
    recipe = recipe_of("mine.yaml", *arguments)
    assert recipe.settings["rule"]["name"] == name
    assert recipe.settings["rule"]["include"] is None
    # The config has a second rule among its callbacks.
    assert sum(hasattr(each, "rule") for each in recipe.trainer.callbacks) == 1 + bool(name)


@pytest.mark.parametrize(
    ("arguments", "classes"),
    [
        (["--data=toy_recipes.Named"], 3),
        (["--data=toy_recipes.Named", "--model.classes=5"], 5),
        (["--data=toy_recipes.Named", "--model={init_args: {classes: 5}}"], 5),
        (["--data=lightning.pytorch.LightningDataModule"], 10),
        ([], 10),
    ],
)
def test_ones_own_data_gives_the_classes_unless_the_config_does(arguments, classes):
    recipe = recipe_of(None, "--model=toy_recipes.Sorter", *arguments)
    Path("again.yaml").write_text(yaml.safe_dump(recipe.settings))
    repeated = recipe_of("again.yaml")
    assert recipe.model.outputs.out_features == repeated.model.outputs.out_features == classes


def test_options_extend_a_list_of_callbacks_and_go_to_the_last(tiny):
    added = "--trainer.callbacks+=EarlyStopping", "--trainer.callbacks.monitor=val/loss"
    callbacks = recipe_of(tiny[-1], *added).trainer.callbacks
    assert [type(each.rule).__name__ for each in callbacks[:2]] == ["SAL", "KP"]
    assert callbacks[2].monitor == "val/loss"
