import pytest


@pytest.mark.slow
def test_plastic_weights_meet_or_follow(succeed):
    run = succeed("study", "principle", "--tau-ref", 8)
    summary = run.summary()
    ends = {"both": (1, 1), "w12": (0.5, 0.5), "w21": (1.5, 1.5)}
    for name, expected in ends.items():
        assert (summary[f"{name}/w12"], summary[f"{name}/w21"]) == pytest.approx(expected, abs=0.04)
    assert summary["stdd/asymmetric/l1"] < 0.02
    assert summary["delta/inhibitory/min"] >= 0
    assert (run.path / "principle.png").exists()


@pytest.mark.slow
def test_only_the_rectangle_is_exact_and_every_shape_gets_the_sign_right(succeed):
    run = succeed("study", "psp-shapes", "--tau-ref", 5, "--biases", 2, "--updates", 10)
    summary, shapes = run.summary(), ("rect", "short", "long")
    rect, short, long = (summary[f"{name}/mean_deviation"] for name in shapes)
    assert rect < 1e-6 < short < long
    assert [summary[f"{name}/sign_agreement"] for name in shapes] == [1, 1, 1]
    assert summary["rect/simulated_deviation"] < 0.02 < summary["long/simulated_deviation"]
    assert (run.path / "psp-shapes.png").exists()


@pytest.mark.slow
def test_effective_weights_meet_under_dales_law_across_a_change_of_sign(succeed):
    run = succeed("study", "dale", "--updates", 50)
    summary = run.summary()
    for name in "ee", "out":
        assert summary[f"noise_free/{name}/gap"] < summary[f"noise_free/{name}/first_gap"] / 5
        assert summary[f"{name}/gap"] < summary[f"{name}/first_gap"] / 2
        assert summary[f"{name}/sign_changes"] > 0
    assert (run.path / "dale.png").exists()


@pytest.mark.parametrize(
    "arguments", ["principle --w12 nan", "psp-shapes --biases 1", "dale --noise -1"]
)
def test_a_bad_option_is_named(arguments, refuse):
    assert arguments.split()[1] in refuse("study", *arguments.split())
