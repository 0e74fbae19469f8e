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
