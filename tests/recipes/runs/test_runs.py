import json
import math
from pathlib import Path

import pytest

from torchsal_recipes.runs.folder import Run


def test_metrics_gain_columns_and_survive_a_half_written_line():
    rows = [{"epoch": 0, "loss": 0.5}, {"epoch": 1, "rule": 'a, "b"'}, {"loss": 0.25}]
    with Run.start("runs", "a/b", {}) as run:
        for row in rows:
            run.log(row)
    with (run.path / "metrics.csv").open("a") as stream:
        stream.write("2,0.12")
    assert Run("runs/a-b-1").metrics() == rows


def test_a_failed_run_keeps_its_results_but_has_no_summary():
    def fail():
        with Run.start("runs", "failing", {}) as run:
            run.log({"loss": 1.0})
            raise RuntimeError

    with pytest.raises(RuntimeError):
        fail()
    assert Run("runs/failing-1").metrics() == [{"loss": 1.0}]
    assert not Path("runs/failing-1/summary.json").exists()


def test_the_summary_is_strict_json():
    with Run.start("runs", "diverged", {}) as run:
        run.finish({"loss": math.nan, "accuracy": 0.1})
    assert run.summary() == {"loss": None, "accuracy": 0.1}


def test_a_newer_or_foreign_folder_is_refused(tmp_path):
    with pytest.raises(ValueError, match="not a run folder"):
        Run(tmp_path)
    (tmp_path / "run.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(ValueError, match=r"format 2.*Upgrade"):
        Run(tmp_path)


@pytest.mark.parametrize(
    "contents",
    [
        "epoch,loss\n0,0.5\n1,2.5e-3".encode("utf-8-sig"),
        b"sep=;\r\nepoch;loss\r\n0;0,5\r\n1;2,5E-03\r\n;\r\n",
        "epoch\tloss\n0\t0.5\n1\t0.0025\n".encode("utf-16"),
        b"epoch , loss ,\r0, 0.5,\r  \r1, 0.0025,\r",
    ],
    ids=range(4),
)
def test_files_that_other_programs_saved_again_read_the_same(contents):
    with Run.start("runs", "a", {}) as run:
        (run.path / "metrics.csv").write_bytes(contents)
        (run.path / "summary.json").write_text('{"loss": NaN, "f1": 1}', "utf-16")
    (run.path / "run.json").write_text(json.dumps(run.about), "utf-8-sig")
    assert Run(run.path).fit_metrics() == [{"epoch": 0, "loss": 0.5}, {"epoch": 1, "loss": 0.0025}]
    assert run.summary() == {"loss": None, "f1": 1}


@pytest.mark.parametrize("text", ["My run\nepoch,loss\n0,1\n", "epoch,loss\n-,nats\n0,1\n"])
def test_metrics_with_more_than_names_above_them_are_refused(text):
    with Run.start("runs", "a", {}) as run:
        (run.path / "metrics.csv").write_text(text)
    with pytest.raises(ValueError, match=r"metrics\.csv.*names"):
        run.fit_metrics()
