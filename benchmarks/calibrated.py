"""Calibrated SAL on fixed weights: angles, time to 30°, awkward weights, and growth with size."""

import argparse
import os
import statistics
import subprocess
import sys
from functools import partial
from pathlib import Path

import torch
from common import angles, checkout_of, degrees, fresh_chain, peak_megabytes, seconds

import torchsal

STEPS = 320_000
AWKWARD = {
    "scaled by 0.001": lambda w: w * 0.001,
    "scaled by 50": lambda w: w * 50,
    "offset by 7 times their spread": lambda w: w + 7 * w.std(),
    "one direction of 7 times their spread": (
        lambda w: w + 7 * w.std() * torch.randn(300, 1) * torch.randn(70)
    ),
}


def fixed_budget() -> None:
    layers = fresh_chain()
    took = seconds(partial(torchsal.align, layers, STEPS))
    print(f"align, {STEPS:,} steps: {degrees(angles(layers))} in {took:.2f} s (targets: 20, 12, 8)")
    for name, change in AWKWARD.items():
        layer = torchsal.Reciprocal(70, 300)
        layer.weight.data = change(layer.weight.data)
        torchsal.align(layer, STEPS)
        print(f"300 × 70, {name}: {degrees(angles(layer))} (target: under 30)")


def time_to_30_degrees() -> None:
    for steps in range(20_000, STEPS, 10_000):
        layers = fresh_chain()
        ours = seconds(partial(torchsal.align, layers, steps))
        if angles(layers)[0] <= 30:
            break
    print(f"first layer at {angles(layers)[0]:.1f}°, calibrated: {steps:,} steps, {ours:.2f} s")

    layers = fresh_chain()
    rule = torchsal.SAL.paper().attach(layers)
    while angles(layers)[0] > 30 and rule.phases < 40:
        rule.step()
        if rule.phases in (1, 5, 10):
            print(f"  the paper's protocol after phase {rule.phases}: {degrees(angles(layers))}")
    print(
        f"first layer at {angles(layers)[0]:.1f}°, the paper's: {rule.phases * rule.steps:,} "
        f"steps, {rule.seconds:.1f} s ({rule.seconds / ours:.0f} times as long)"
    )


def measure_width(width: int) -> None:
    """Print a steady phase's time and steps, and the peak memory that SAL adds."""
    torchsal.align(torchsal.Reciprocal(2, 2), 1)
    layer = torchsal.Reciprocal(width, width)
    before = peak_megabytes()
    rule = torchsal.SAL(tolerance=89).attach(layer)  # one update a phase
    took = min(seconds(rule.step) for _ in range(3))
    print(took, rule.steps_spent["layer"], peak_megabytes() - before)


def in_new_process(width: int) -> list[float]:
    output = subprocess.check_output([sys.executable, __file__, "--width", str(width)])
    return [float(value) for value in output.split()]


def growth() -> None:
    """Call this first: peak memory never falls, and a new process starts with its parent's."""
    rows = []
    in_new_process(2)  # compiles
    for width in 1280, 4048:
        took, steps, memory = in_new_process(width)
        rows.append((took, took / steps, memory))
        print(
            f"{width} × {width}: {took:.2f} s a phase, "
            f"{1e6 * took / steps:.1f} µs a step, {memory:.0f} MB"
        )
    ratios = (large / small for small, large in zip(*rows, strict=True))
    print(
        "at 10 times the synapses: phase {:.1f}, step {:.1f}, memory {:.1f} times".format(*ratios)
    )


def against(commit: str) -> None:
    """Let this checkout and an earlier commit of it take turns, each in a process of its own."""
    here = Path(__file__).parents[1]
    with checkout_of(commit) as earlier:
        if not earlier:
            return
        times: dict[Path, list[float]] = {here: [], earlier: []}
        for folder in [*times] * 3:
            command, environment = (
                [sys.executable, __file__, "--align"],
                {"PYTHONPATH": str(folder)},
            )
            took, *reached = subprocess.check_output(command, env=os.environ | environment).split()
            times[folder].append(float(took))
            if len(times[folder]) == 1:
                print(commit if folder == earlier else "now", degrees(list(map(float, reached))))
    now, before = map(statistics.median, times.values())
    print(f"align is {before / now:.1f} times as fast as at {commit} (target: 1.5)")


def time_align() -> None:
    torchsal.align(fresh_chain(), 20_000)  # compiles
    layers = fresh_chain()
    print(seconds(partial(torchsal.align, layers, STEPS)), *angles(layers))


def large_layer() -> None:
    layer, steps = torchsal.Reciprocal(4096, 4096), 500_000
    took = seconds(partial(torchsal.align, layer, steps))
    print(f"4096 × 4096, {steps:,} steps: {degrees(angles(layer))} in {took:.1f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--width", type=int, help=argparse.SUPPRESS)
    parser.add_argument("--align", action="store_true", help=argparse.SUPPRESS)
    parser.add_argument("--against", default="dc4af2b", help="the commit to compare align with")
    options = parser.parse_args()
    if options.width or options.align:
        return measure_width(options.width) if options.width else time_align()
    print(f"threads: {torch.get_num_threads()}")
    growth()
    torchsal.align(fresh_chain(), 100)  # compiles
    torchsal.SAL.paper(steps=100).attach(fresh_chain()).step()
    fixed_budget()
    against(options.against)
    time_to_30_degrees()
    large_layer()


if __name__ == "__main__":
    main()
