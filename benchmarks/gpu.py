"""Check and time torchsal on your NVIDIA card, in under ten minutes.

This needs torchsal's dependencies, pytest, pytest-xdist, hypothesis, transformers, peft and timm,
but no installation of torchsal. Each part runs in a process of its own, so a fault in one does not
stop the others. The exit status is 1 if a part has failed or run out of time. A missed target is
printed, and is no failure.
"""

import argparse
import ast
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
#: Each part, with its share of the time and what it does.
PARTS = {
    "tiles": (30, "time SAL's tile kernel against the torch backend"),
    "lif": (40, "time spiking layers against their plain loops, and the card's bandwidth"),
    "steps": (45, "count launches, and check that no ordinary step waits for the card"),
    "resnet": (45, "time what SAL() adds to ResNet-18"),
    "gpt2": (80, "time what SAL() adds to GPT-2 small"),
    "kernels": (100, "compare each kernel with its reference"),
    "tests": (120, "test layers, rules, spiking layers and networks, on the torch backend"),
    "triton": (90, "test those that simulate or spike again, with Triton as the default"),
}
# These have kernels behind them.
SPIKING = "tests/rules", "tests/nn/spiking", "tests/networks"
# Each worker has a context on the card, and they take turns there.
MOST_WORKERS = 12
# A part that is interrupted gets this long to report.
GRACE_SECONDS = 8


def files_with_device_tests() -> list[str]:
    """Find them without importing the other test files, which need further packages."""

    def takes_device(node: ast.AST) -> bool:
        is_test = isinstance(node, ast.FunctionDef) and node.name.startswith("test_")
        return is_test and any(each.arg == "device" for each in node.args.args)

    files = sorted(set(ROOT.glob("tests/**/test_*.py")) - set(ROOT.glob("tests/recipes/**/*.py")))
    found = [x for x in files if any(map(takes_device, ast.parse(x.read_bytes()).body))]
    return [each.relative_to(ROOT).as_posix() for each in found]


def pytest_arguments(part: str, device: str) -> list[str]:
    files = files_with_device_tests()
    kernels = [each for each in files if each.startswith("tests/kernels")]
    if part == "kernels":  # The slow ones launch every variant of each kernel.
        files, options = kernels, ["-m", "device"]
    else:
        files = [each for each in files if each not in kernels]
        files = [each for each in files if part == "tests" or each.startswith(SPIKING)]
        default = "torch" if part == "tests" else "triton"
        options = ["-m", "device and (cuda or not slow)", f"--cuda-default={default}"]
    if device == "cpu":  # `make test` runs them there.
        files, options = files[:1], [*options, "--collect-only", "-q"]
    else:
        options += ["-n", "auto", f"--maxprocesses={MOST_WORKERS}", "--dist=worksteal"]
    # Other versions of torch and its kin warn of each other's deprecations.
    options += ["-W", "default::DeprecationWarning", "-W", "default::FutureWarning"]
    report = ["-q", "--tb=short", "--disable-warnings", "--durations=5"]
    return ["-m", "pytest", f"--device={device}", *report, *options, *files]


def run(arguments: list[str], device: str, seconds: float) -> tuple[str, str]:
    """Run Python in the checkout, and return its outcome and what it has printed."""
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    settings = {"PYTHONPATH": path, "TRITON_INTERPRET": str(int(device == "cpu"))}
    settings["TORCHINDUCTOR_COMPILE_THREADS"] = "1"  # Otherwise each worker starts a pool.
    with subprocess.Popen(
        [sys.executable, "-u", *arguments],
        cwd=ROOT,
        env=os.environ | settings,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    ) as process:
        outcome = ""
        try:
            with suppress(subprocess.TimeoutExpired):
                process.communicate(timeout=seconds)
                outcome = "FAILED" if process.returncode else "passed"
            if not outcome:
                os.killpg(process.pid, signal.SIGINT)  # pytest then lists its failures so far.
                with suppress(subprocess.TimeoutExpired):
                    process.communicate(timeout=GRACE_SECONDS)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
        return outcome or "OUT OF TIME", process.communicate()[0].rstrip()


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="parts:\n" + "\n".join(f"  {name:<9}{text}" for name, (_, text) in PARTS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("parts", nargs="*", metavar="part", help="by default all")
    parser.add_argument(
        "--device",
        choices=["cuda", "cpu"],
        default="cuda",
        help="'cpu' rehearses the script at tiny sizes, under Triton's interpreter",
    )
    parser.add_argument("--seconds", type=float, default=560, help="the limit for all parts")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"There is no part {min(unknown)!r}. Choose among {', '.join(PARTS)}.")
    return options


def main() -> int:
    options = parse()
    deadline = time.monotonic() + options.seconds
    benchmarks = [str(ROOT / "benchmarks" / "gpu_parts.py"), options.device]
    outcome, header = run([*benchmarks, "versions"], options.device, 120)
    print(header, flush=True)
    if outcome != "passed":
        return 1

    parts, summary, failures = options.parts or list(PARTS), [header], 0
    for at, name in enumerate(parts):
        (share, text), started = PARTS[name], time.monotonic()
        print(f"\n== {name}: {text}", flush=True)
        is_test = name in ("kernels", "tests", "triton")
        arguments = pytest_arguments(name, options.device) if is_test else [*benchmarks, name]
        # Most parts end early, so one may take about twice its share of what is left.
        later = sum(PARTS[each][0] for each in parts[at + 1 :])
        limit = (deadline - started) * share / (share + later / 2)
        outcome, output = run(arguments, options.device, max(limit, 1))
        print(output, flush=True)
        lines = output.splitlines()
        lines = lines[-1:] if is_test else [each for each in lines if "(target" in each]
        summary += [f"{name}: {outcome}, {time.monotonic() - started:.0f} s", *lines]
        failures += outcome != "passed"
    print("\n== summary", *summary, sep="\n")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
