import csv
import json
import shutil
import subprocess
from pathlib import Path

import pytest
from builders import HJB, SQUARE, STATIONARY, make_spec, solve_spec, solved, standard
from PIL import Image

from gppi_cli.errors import InputError
from gppi_cli.report.figures.canvas import style
from gppi_cli.report.figures.fields import FieldFigures
from gppi_cli.report.figures.responses import means_by_label
from gppi_cli.report.folder import report_on
from gppi_cli.report.statistics import summarise
from gppi_cli.report.tables import rows_of, write_tables
from gppi_cli.store.manifest import Entry, Manifest

AWKWARD = "=a_b & 50% $x^{2} | \\input{y} γ 字 é"


@pytest.fixture
def table():
    Path("runs").mkdir()
    for i, (value, status) in enumerate([(1, "converged"), (9, "converged"), (2, "converged"), (7, "not_converged")]):
        summary = {"status": status, "lambda": None, "iterations": 3, "seconds": {"solve": 1}}
        Path(f"runs/{i}.json").write_text(json.dumps(summary | {"errors": {"m": {"l2": value * 1e-3}}}))
    entries = [Entry(AWKWARD, 0, [f"{i}.json" for i in range(5)])]
    return summarise(Manifest("t", AWKWARD, "m", AWKWARD, [AWKWARD], entries, {"them": {"l2": [0.5]}}).save(Path()))


def test_a_cell_shows_the_median_the_range_and_the_failures(table):
    assert [row[2] for row in rows_of(table)[1:]] == ["2.00e-3 [1.0e-3, 9.0e-3] (2 of 5 failed)", "5.00e-1"]


def test_users_text_stays_text(table):
    markdown, sheet, latex = (path.read_text() for path in write_tables(table, Path()))
    assert {line.replace("\\|", "").count("|") for line in markdown.splitlines() if line.startswith("|")} == {4}
    assert next(csv.DictReader(sheet.splitlines()))["method"] == "'" + AWKWARD
    assert r"a\_b \& 50\% \$x" in latex and r"\input" not in latex
    assert Path("t.png") in report_on(Path(), None, "png", print)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles(table):
    write_tables(table, Path())
    Path("main.tex").write_text(r"\documentclass{article}\begin{document}\input{t}\end{document}")
    assert subprocess.run(["pdflatex", "-halt-on-error", "main"], capture_output=True).returncode == 0


def test_panels_that_are_compared_share_their_colour_scale():
    spec = make_spec(STATIONARY | {"domain": SQUARE}, reference=True)
    runs = [solve_spec(spec, strategy) for strategy in ("gppi", "gppi-as")]
    with style():
        figures = [dict(FieldFigures(run, runs))[""] for run in runs]
    one, other = ({p.get_title(): p.collections[0].get_clim() for p in f.axes if p.get_title()} for f in figures)
    assert one == other and one["m, reference"] == one["m, computed"] != one["m, absolute error"]


@pytest.mark.parametrize(
    "problem",
    [
        HJB | {"domain": SQUARE, "terminal_cost": "cos(2*pi*x) / 50"},
        STATIONARY | {"domain": SQUARE | {"z": [0, 1]}},
        HJB | {"domain": SQUARE | {"z": [0, 1]}, "terminal_cost": "cos(2*pi*z) / 500", "cost": "sin(2*pi*x) / 500"},
    ],
    ids=["2D with time", "3D", "3D with time"],
)
def test_fields_with_more_than_two_axes_are_sliced(problem):
    written = {path.name for path in report_on(solved(problem).path, None, "png", print)}
    assert {"gppi-as_u.png", "gppi-as_q.png", "convergence.png"} <= written


def labels_of(figure):
    return {text.get_text().strip() for panel in figure.axes if panel.get_legend() for text in panel.get_legend().texts}


def test_figures_show_populations_limits_and_where_agents_stop():
    savers, firm = solve_spec(standard("huggett", {"solver.accuracy": 1e-2})), solve_spec(standard("default"))
    with style():
        wealth, earnings = (dict(FieldFigures(run, [run]))[""] for run in (savers, firm))
    assert {"poor", "rich"} < labels_of(wealth) and any(
        "of all agents at a = -0.15" in text for text in labels_of(wealth)
    )
    assert [(p.get_xlabel(), p.get_ylabel()) for p in wealth.axes] == [("a", "m"), ("a", "u"), ("a", "c")]
    assert "agents stop" in labels_of(earnings)


def test_a_figure_shows_where_a_singular_control_acts():
    firm = solve_spec(standard("dividends"))
    with style():
        figure = dict(FieldFigures(firm, [firm]))[""]
    assert "pay acts at once" in labels_of(figure)
    assert figure.axes[-1].get_xlim()[1] >= 1


def test_a_plane_with_time_is_animated_and_nothing_else_is():
    moving = solved(HJB | {"domain": SQUARE, "terminal_cost": "cos(2*pi*x) / 50"})
    (written,) = report_on(moving.path, None, "gif", print)
    assert Image.open(written).n_frames == len(moving.nodes[0])
    with pytest.raises(InputError, match="gif is for two space axes with time"):
        list(report_on(solved(STATIONARY).path, None, "gif", print))


def test_each_component_of_a_mean_gets_a_panel():
    game = {"kind": "time_dependent_mfg", "horizon": 1, "domain": dict.fromkeys("xyz", [0, 1]), "viscosity": 1}
    problem = make_spec(game | {"control_cost": "norm(q - mean(q) / 2)^2"}).problem
    assert list(means_by_label(problem)) == ["mean(q)", "mean(q)'", "mean(q)''"]


@pytest.mark.long
def test_workers_write_and_warn_of_the_same_as_one_process(monkeypatch):
    result = solved(STATIONARY).path
    for name in "abcd":
        Path(f"many/{name}").mkdir(parents=True)
        Path(f"many/{name}/gppi-as.h5").write_bytes(result.read_bytes() if name == "b" else b"damaged")

    def report(cores):
        monkeypatch.setattr("gppi_cli.report.folder.usable_cores", lambda: cores)
        warnings = []
        files = list(report_on(Path("many"), None, "png", warnings.append))
        return [(path, path.read_bytes()) for path in files], warnings

    files, warnings = report(2)
    assert files and len(warnings) == 3 and (files, warnings) == report(1)
