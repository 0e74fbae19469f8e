import base64
import csv
import json
import math
import re
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex

from torchsal import rules
from torchsal_recipes import rule_styles
from torchsal_recipes.report.collection import collect
from torchsal_recipes.report.figures import figures
from torchsal_recipes.report.latex import as_latex
from torchsal_recipes.runs.folder import Run


def write_run(name, seed, summary, model="SymmNet", dataset="fashion-mnist", **arguments):
    config = {
        "rule": arguments.pop("rule", None),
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
    def run(*options):
        status, output = command("report", "runs", *options)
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
    for picture in Path("runs/report").glob("*.png"):
        document = picture.with_suffix(".pdf").read_bytes()
        assert b"/FontFile2" in document  # an embedded TrueType font
        assert b"/Type3" not in document
    table = Path("runs/report/symmnet-on-fashion-mnist-scores.tex").read_text("utf-8")
    assert "\\midrule\nsymmnet/sal & 3 & 2 & 92.00 $\\pm$ 2.65 & 91.5 $\\pm$ 0.2 \\\\\n" in table


def test_sampling_networks_get_quartiles_for_each_noise_level(report):
    for noise in 0.0, 0.8:
        for target, dkl in enumerate((1, 2, 3, 4, 100)):
            settings = {"synaptic_noise": noise, "target_seed": target}
            write_run("ssn/synaptic_sal", 0, {"dkl": dkl + noise}, "Target", None, **settings)
    page = report()
    assert page.after("ssn/synaptic_sal, synaptic_noise=0", 3) == ["5", "2", "3 (2 to 4)"]
    assert page.after("ssn/synaptic_sal, synaptic_noise=0.8", 3)[-1] == "3.8 (2.8 to 4.8)"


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


def write_rules(*sections, **arguments):
    for rule in sections:
        section = rule if isinstance(rule, dict) else {"name": rule}
        for seed in 0, 1:
            summary = {"test/accuracy": 0.5 + seed / 10}
            write_run(f"my/{section['name']}", seed, summary, rule=section, **arguments)


def curves():
    (family,), _ = collect(Path("runs"))
    figure = next(figure for name, figure in figures(family) if name == "curves")
    return figure, {line.get_label(): line for line in figure.axes[0].lines}


def test_a_rule_has_its_label_and_colour_whatever_it_is_compared_with():
    write_rules("mine.Hebb", "SAL")
    _, before = curves()
    write_rules({"name": "sal", "options": {"follow": True}}, "torchsal.USF", "fa", "their.SAL")
    figure, lines = curves()
    assert list(lines) == ["FA", "uSF", "SAL", "SAL, following", "Hebb", "their.SAL"]
    assert all(lines[label].get_color() == line.get_color() for label, line in before.items())
    assert len({to_hex(line.get_color()) for line in list(lines.values())[:5]}) == 5
    assert len({(line.get_color(), line.get_linestyle()) for line in lines.values()}) == 6
    for band in figure.axes[0].collections:
        heights = band.get_paths()[0].vertices[:, 1]
        assert (heights.min(), heights.max()) == pytest.approx((55 - 50**0.5, 55 + 50**0.5))
    assert len(figure.axes[0].collections) == 6


def test_labels_and_dashes_say_what_else_differs_and_the_legend_covers_nothing():
    write_rules("fa", "sal", lr=0.1)
    write_rules("fa", "sal", lr=0.01)
    write_rules({"name": "kp", "options": {"decay": 0}, "include": ["fc*"]}, lr=0.1)
    figure, lines = curves()
    fa, slow_fa, sal, slow_sal = (lines[f"{x}, lr={y}"] for x in ("FA", "SAL") for y in (0.1, 0.01))
    assert "KP, lr=0.1, in fc*, decay=0" in lines
    assert fa.get_color() == slow_fa.get_color() != sal.get_color()
    assert fa.get_linestyle() == sal.get_linestyle() != slow_sal.get_linestyle()
    FigureCanvasAgg(figure).draw()
    (legend,) = (each.get_window_extent() for each in figure.legends)
    assert not any(legend.overlaps(axes.get_tightbbox()) for axes in figure.axes)
    assert 0 <= legend.x0 < legend.x1 <= figure.bbox.x1


def test_the_user_renames_and_reorders(report, refuse):
    write_rules("bp", "sal", "fa", lr=0.1)
    write_rules("sal", lr=0.2)
    renames = "--rename", "my/sal", "ours", "--rename", "BP, lr=0.1", "exact"
    page = report(*renames, "--order", "ours, lr=0.2", "fa", "sal")
    labels = ["ours, lr=0.2", "FA, lr=0.1", "ours, lr=0.1", "exact"]
    assert [row["experiment"] for row in rows_of("summary.csv")] == labels
    assert [text for text in page.texts if text in labels][:4] == labels
    for options in ("--order", "SLA"), ("--rename", "SLA", "x"):
        line = refuse("report", "runs", *options)
        assert all(text in line for text in (options[0], "'SLA'", "'SAL, lr=0.2'"))
    assert "several" in refuse("report", "runs", "--rename", "bp", "FA")


def test_a_hundred_layers_are_summed_up_and_listed_in_the_models_order(report):
    names = [f"z{at}" if at < 50 else f"a{at}" for at in range(100)]
    for seed in 0, 1:
        write_run("deep", seed, {f"angle/net.{x}": at + 2.0 * seed for at, x in enumerate(names)})
    page = report()
    assert page.after("largest (°)", 4) == ["deep", "50.5 ± 1.4", "1.0 ± 1.4", "100.0 ± 1.4"]
    assert page.after("50: z49", 3) == ["50.0 ± 1.4", "51: a50", "51.0 ± 1.4"]
    (family,), _ = collect(Path("runs"))
    over_time, by_depth = dict(figures(family))["angles"].axes
    assert list(over_time.lines[0].get_ydata()) == [50.5, 50.5]
    assert list(by_depth.lines[0].get_ydata()) == list(range(1, 101))


def test_a_wide_table_is_cut_and_loses_no_column(report):
    for seed in 0, 1:
        write_run("a", seed, {"test/accuracy": 0.5} | {f"m{at}": at + seed / 4 for at in range(20)})
    report()
    text = Path("runs/report/symmnet-on-fashion-mnist-others.tex").read_text("utf-8")
    assert re.findall(r"& m(\d+)", text) == list(map(str, range(20)))
    assert 1 < text.count("\\begin{tabular}") < 6
    assert "& 5.12 $\\pm$ 0.18 " in text


def test_sections_with_alike_titles_keep_their_own_files(report):
    for dataset, accuracy in ("a b", 0.25), ("A-b", 0.75):
        write_run("a", 0, {"test/accuracy": accuracy}, dataset=dataset)
    report()
    texts = [file.read_text("utf-8") for file in Path("runs/report").glob("*scores.tex")]
    assert sorted("25.00" in text for text in texts) == [False, True]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (r"\input{x}", r"$\backslash$input$\{$x$\}$"),
        ("[a]_b & 5%\n#1 --c", r"{[}a{]}\_b \& 5\% \#1 -{}-c"),
        ("^^5c", r"\textasciicircum{}\textasciicircum{}5c"),
        ("τ₁ ± 3° < Δ", r"$\tau$$_1$ $\pm$ 3$^\circ$ $<$ $\Delta$"),
        ("Zoë 中", "Zoë (U+4E2D)"),
    ],
)
def test_a_name_stays_text_in_latex(text, expected):
    assert as_latex(text) == expected


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_tables_compile(report):
    signs = "".join(map(chr, [*range(1, 0x250), *range(0x370, 0x400), *range(0x2010, 0x2090)]))
    for name in "[a]", "*b", "\\input{missing}\n\\end{tabular}":
        write_run(name, 0, {f"angle/{at}_%": 1.0 for at in range(50)} | {"=$x^": 1.0})
    report()
    tables = "\n\n".join(f"\\input{{{file}}}" for file in Path("runs/report").glob("*.tex"))
    start = r"\documentclass{article}\usepackage{booktabs,longtable}\begin{document}"
    body = f"{tables}\n\n{as_latex(' '.join(signs))}"
    Path("paper.tex").write_text(f"{start}\n{body}\n\\end{{document}}", "utf-8")
    arguments = "pdflatex", "-no-shell-escape", "-halt-on-error", "-interaction=batchmode", "paper"
    assert subprocess.run(arguments).returncode == 0, Path("paper.log").read_text("latin-1")[-999:]
    assert "Missing character" not in Path("paper.log").read_text("latin-1")


def test_every_built_in_rule_has_a_style():
    assert rules.RULES.keys() <= rule_styles.RULES.keys()


def test_the_help_loads_no_pandas():
    code = (
        "import sys, torchsal_recipes.cli as cli; cli.main([]); sys.exit('pandas' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0
