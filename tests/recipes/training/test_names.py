"""A run is what its name and config say, and the user's names stay text."""

import csv
import inspect
from pathlib import Path

import pytest
import yaml
from commands import recipe_of
from matplotlib.backends.backend_agg import FigureCanvasAgg

import torchsal
from torchsal_recipes.own_rules import plain_defaults
from torchsal_recipes.runs.config_files import read_config
from torchsal_recipes.runs.curves import learning_curves
from torchsal_recipes.runs.folder import Run
from torchsal_recipes.training.naming import true_name

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


def settings_of(config, *options):
    images = ["--data.dataset=sample"] * config.startswith(("symmnet", "mine"))
    return recipe_of(config, *images, *options).settings


def test_backpropagation_by_name_is_backpropagation_in_every_layer(succeed, no_figures):
    short = "--data.dataset=sample", "--data.batch_size=4", "--trainer.fast_dev_run=true"
    run = succeed("fit", "symmnet/sal", "--rule.name=bp", *short)
    angles = [angle for key, angle in run.summary().items() if key.startswith("angle/")]
    assert run.about["name"] == "symmnet/bp"
    assert len(angles) == 5
    assert max(angles) < 0.1


@pytest.mark.parametrize(
    ("lines", "options", "scope"),
    [
        ("", ["--rule=kp"], (None, None)),
        ("rule: kp", [], (None, None)),
        ("", ["--rule.include=fc1", "--rule.name=kp"], ("fc1", None)),
        ("", ["--rule.name=SAL.paper"], (["fc*"], 1)),
    ],
)
def test_only_the_same_rule_inherits_layers_and_schedule(lines, options, scope):
    Path("mine.yaml").write_text(f"extends: symmnet/sal\n{lines}")
    rule = settings_of("mine.yaml", *options)["rule"]
    assert (rule["include"], rule["every_n_epochs"]) == scope


@pytest.mark.parametrize(
    ("config", "option", "name"),
    [
        ("symmnet/sal", "--rule.name=sal", "symmnet/sal_all"),
        ("symmnet/sal", "--rule.name=kp", "symmnet/rule=kp"),
        ("symmnet/sal", "--rule=null", "symmnet/rule=none"),
        ("symmnet/sal", "--rule.options.steps=10", "symmnet/sal"),
        ("symmnet/sal_follow", "--rule.options.follow=false", "symmnet/sal_all"),
        ("ssn/synaptic_sal", "--model.rule=kp", "ssn/synaptic_kp"),
        ("microcircuit/wide", "--model.rule=fa", "microcircuit/wide"),
    ],
)
def test_a_run_is_not_named_after_a_rule_that_it_lacks(config, option, name):
    assert true_name(config, read_config(config), settings_of(config, option)) == name


def test_the_config_holds_every_option_of_the_rule_and_repeats_the_run():
    settings = yaml.safe_load(yaml.safe_dump(settings_of("symmnet/sal_all")))
    assert settings["rule"]["options"].keys() == inspect.signature(torchsal.SAL).parameters.keys()
    Path("again.yaml").write_text(yaml.safe_dump(settings))
    assert recipe_of("again.yaml").settings == settings


def test_null_unsets_an_option_and_a_whole_section_replaces_the_last():
    unset = "--rule.include=null", "--rule.every_n_epochs=null", "--rule.options.seed=null"
    rule = settings_of("symmnet/sal", "--rule.options.seed=1", *unset)["rule"]
    assert (rule["include"], rule["every_n_epochs"], rule["options"]["seed"]) == (None,) * 3
    changes = "--substrate.gain=0.1", "--substrate={offset: 0.2}", "--substrate.seed=010"
    assert settings_of("symmnet/sal", *changes)["substrate"] == {"offset": 0.2, "seed": 10}


def test_a_default_that_a_config_would_alter_is_not_recorded():
    def rule(rate=1e-5, kind="soft", mode="off", limit=float("inf"), shape=(1, 2), given=print): ...

    assert plain_defaults(rule) == {"rate": 1e-5, "kind": "soft"}


def test_a_rule_cannot_be_given_to_a_command_that_trains_nothing(refuse):
    assert "no effect" in refuse("test", "--config=symmnet/fa", "--rule.name=bp")


def test_names_are_no_formulas_in_the_file_and_no_mathematics_in_the_figure():
    names = [
        "=SUM(1)",
        "'=quoted",
        "@home",
        "-x;y;z;;;;;;;;;;;",
        r"cost/$\bad{$",
        "val/$x^$",
        "_own",
    ]
    rows = [{"epoch": at, "seconds/train": 1.0} | dict.fromkeys(names, -0.5) for at in (0, 1)]
    with Run.start("runs", "names", {}) as run:
        for row in rows:
            run.log(row | {"note": "+1 more"})
    with (run.path / "metrics.csv").open(newline="") as stream:
        cells = [cell for row in csv.reader(stream) for cell in row if cell != "-0.5"]
    assert not [cell for cell in cells if cell.startswith(tuple("=+-@"))]
    assert run.metrics() == [row | {"note": "+1 more"} for row in rows]
    FigureCanvasAgg(learning_curves(run.fit_metrics())).draw()
