import base64
import csv
import json
import math
import re
from html.parser import HTMLParser
from pathlib import Path

import pytest

from torchsal_recipes.report.collection import collect
from torchsal_recipes.runs.folder import Run


def write_run(name, seed, summary, model="SymmNet", dataset="fashion-mnist", **arguments):
    config = {
        "seed_everything": seed,
        "model": {"class_path": f"recipes.{model}", "init_args": arguments},
        "data": {"init_args": {"dataset": dataset}},
    }
    with Run.start("runs", name, config) as run:
        row = {key.replace("test/", "val/"): value for key, value in (summary or {}).items()}
        run.log(*({"epoch": epoch, "seconds/train": 1.0, **row} for epoch in range(2)))
        if summary is not None:
            run.finish(summary)
    return run


class Page(HTMLParser):
    def __init__(self):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(Path("runs/report/index.html").read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.texts += [data.strip()] * bool(data.strip())

    def after(self, text, count):
        return self.texts[self.texts.index(text) + 1 :][:count]


def rows_of(name):
    with Path("runs/report", name).open(encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


@pytest.fixture
def report(command):
    def run():
        status, output = command("report", "runs")
        assert status == 0, output.err
        return Page()

    return run


def test_seeds_are_averaged_beside_the_papers_figure_on_a_page_that_stands_alone(report):
    for seed, accuracy in enumerate((0.90, 0.91, 0.95)):
        others = {"angle/fc1": 10.0 * seed, "seconds/train": 8.0, "seconds/rule": 2.0}
        write_run("symmnet/sal", seed, {"test/accuracy": accuracy, **others})
    page = report()
    assert page.after("symmnet/sal", 4) == ["3", "2", "92.00 ± 2.65", "91.5 ± 0.2"]
    assert "10.0 ± 10.0" in page.texts
    row = next(row for row in rows_of("summary.csv") if row["metric"] == "test/accuracy")
    numbers = [float(row[key]) for key in ("mean", "std", "median", "paper_mean")]
    assert numbers == pytest.approx([0.92, math.sqrt(7) / 100, 0.91, 0.915])
    assert [row["seed_everything"] for row in rows_of("runs.csv")] == ["0", "1", "2"]
    embedded = {
        base64.b64decode(link.removeprefix("data:image/png;base64,")) for link in page.links
    }
    assert embedded == {file.read_bytes() for file in Path("runs/report").glob("*.png")}
    assert len(embedded) == 4


def test_sampling_networks_get_quartiles_for_each_noise_level(report):
    for noise in 0.0, 0.8:
        for target, dkl in enumerate((1, 2, 3, 4, 100)):
            settings = {"synaptic_noise": noise, "target_seed": target}
            write_run("ssn/synaptic_sal", 0, {"dkl": dkl + noise}, "Target", None, **settings)
    page = report()
    assert page.after("ssn/synaptic_sal synaptic_noise=0", 3) == ["5", "2", "3 (2 to 4)"]
    assert page.after("ssn/synaptic_sal synaptic_noise=0.8", 3)[-1] == "3.8 (2.8 to 4.8)"


def test_names_stay_text(report):
    names = ["<script>alert(1)</script>", '=SUM(1,"2")', r"$\frac$ & ../../up"]
    for name in names:
        write_run(name, 0, {"test/accuracy": 0.5})
    page = report()
    assert "script" not in page.tags
    assert set(names) <= set(page.texts)
    for file, column in ("runs.csv", "name"), ("summary.csv", "experiment"):
        assert {row[column] for row in rows_of(file)} == {names[0], f"'{names[1]}", names[2]}


def test_what_cannot_be_counted_is_named(report):
    for seed, accuracy in (0, 0.1), (0, 0.5), (1, math.nan):
        write_run("a", seed, {"test/accuracy": accuracy})
    write_run("a", 2, None)
    (write_run("a", 3, {"test/accuracy": 0.9}).path / "summary.json").write_text('{"test/acc')
    (write_run("a", 4, {"test/accuracy": 0.9}).path / "run.json").write_text(
        json.dumps({"format": 9})
    )
    page = report()
    assert page.after("a", 3) == ["2", "2", "50.00; 1 not finite"]
    reasons = {"a-1": "seeds of a-2", "a-4": "Not finished", "a-5": "Unreadable", "a-6": "Upgrade"}
    for folder, reason in reasons.items():
        assert re.search(reason, page.after(folder, 1)[0])


def test_a_folder_without_results_is_refused(refuse):
    assert "no folder" in refuse("report", "runs")
    write_run("a", 0, None)
    assert "no finished run" in refuse("report", "runs")


@pytest.mark.parametrize(
    ("file", "contents"),
    [("config.yaml", "a: &a [*a]"), ("config.yaml", "rule: [1]"), ("summary.json", "[" * 10**5)],
    ids=range(3),
)
def test_one_bad_file_leaves_out_only_its_run(file, contents):
    runs = [write_run("symmnet/sal", seed, {"test/accuracy": 0.5}) for seed in (0, 1)]
    (runs[1].path / file).write_text(contents)
    (family,), (note,) = collect(Path("runs"))
    assert [each.path for each in family.groups[0].results] == [runs[0].path]
    assert "Unreadable" in note[1]


def test_runs_of_different_code_are_not_averaged():
    for seed, code in enumerate("aab"):
        write_run("mine", seed, {"test/accuracy": 0.5}).note(code={"my_rule": code})
    (family,), _ = collect(Path("runs"))
    assert sorted(len(group.results) for group in family.groups) == [1, 2]
    assert len({group.label for group in family.groups}) == 2
