import csv
from pathlib import Path

import numpy as np
import pytest

from torchsal_recipes.paper import FIGURES, layers
from torchsal_recipes.paper.work import Work


def drawn(command, number, *options):
    status, output = command("figure", number, "--quick", *options)
    assert status == 0, output.err
    stem = Path(f"runs/figure-{number}-quick/figure-{number}")
    assert stem.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    assert stem.with_suffix(".pdf").read_bytes().startswith(b"%PDF")
    with stem.with_suffix(".csv").open(newline="") as stream:
        return list(csv.DictReader(stream)), output.out


def numbers(rows, *keys):
    return np.array([[float(row[key]) for key in keys] for row in rows if row[keys[0]]]).T


def test_the_list_has_every_figure_and_a_drawing_says_so(command, refuse):
    assert len(command("figure")[1].out.splitlines()) == 1 + 15
    assert all("is a drawing" in command("figure", number)[1].out for number in (1, 13))
    assert "invalid choice" in refuse("figure", 16)
    assert "none of CIFAR-10, Fashion-MNIST, SVHN" in refuse("figure", 8, "--root", ".")


def test_a_finished_part_is_kept_and_a_damaged_one_is_computed_again(tmp_path):
    work, counts = Work(tmp_path), iter(range(9))
    assert [work.part("a b", lambda: [{"n": next(counts)}]) for _ in range(2)] == [[{"n": 0}]] * 2
    (tmp_path / "parts" / "a-b.json").write_text("[{")
    assert work.part("a b", lambda: [{"n": next(counts)}]) == [{"n": 1}]


def test_the_samples_follow_the_boltzmann_distribution(command):
    target, sampled = numbers(drawn(command, 3)[0], "target", "sampled")
    assert len(target) == 16
    assert np.abs(target - sampled).sum() < 0.03


def test_the_integrated_deviation_is_never_negative(command):
    own, summed = numbers(drawn(command, 12)[0], "deviation", "integrated")
    assert own.min() < 0 <= summed.min()


@pytest.mark.slow
def test_simulated_spike_timing_is_the_exact_one(command):
    exact, simulated = numbers(drawn(command, 14)[0], "exact", "simulated")
    assert np.abs(exact - simulated).sum() < 0.05 * exact.sum()


@pytest.mark.slow
def test_figure_8_draws_the_data_that_it_finds_and_a_second_call_runs_nothing(command, monkeypatch):
    monkeypatch.setitem(layers.QUICK, "trainer.max_epochs", 1)
    monkeypatch.setitem(layers.QUICK, "trainer.limit_train_batches", 2)
    root = layers.DATASETS["sample"].installed
    status, output = command("figure", 8, "--quick", "--root", root)
    assert (status, "none of CIFAR-10, Fashion-MNIST" in output.err) == (2, True)
    names = {"cifar10": "CIFAR-10", "sample": "the sample", "svhn": "SVHN"}
    monkeypatch.setattr(layers, "NAMES", names)
    rows, printed = drawn(command, 8, "--root", root)
    assert "left out: CIFAR-10, SVHN" in printed
    assert {row["rule"] for row in rows} == {*layers.RULES, layers.LIMIT}
    again, printed = drawn(command, 8, "--root", root)
    assert (again, "7 finished before, 0 to go" in printed) == (rows, True)


@pytest.mark.slow
@pytest.mark.parametrize("number", sorted(FIGURES.keys() - {1, 3, 8, 12, 13, 14}))
def test_a_quick_figure_is_drawn_from_finite_numbers(number, command):
    rows, _ = drawn(command, number)
    assert len(rows) > 10
    assert not {"nan", "inf"} & {cell for row in rows for cell in row.values()}
