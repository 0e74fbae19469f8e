from pathlib import Path

import pytest

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


@pytest.mark.slow
def test_a_fit_logs_gradient_angles_and_a_report_shows_them(succeed, command, tiny):
    plain = succeed(*tiny, "--out", "others").summary()
    measured = succeed(*tiny, "--rule.gradient_alignment", "true").summary()
    assert measured["gradient_angle/fc3"] == 0 < measured["gradient_angle/fc1"]
    for key in "train/loss", "train/accuracy", "test/loss":
        assert measured[key] == plain[key]
    assert command("report", "runs")[0] == 0
    page = Path("runs/report/index.html").read_text("utf-8")
    assert "Final angle between the weight gradient" in page
    assert len(list(Path("runs/report").glob("*gradients.png"))) == 1
