import csv
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from builders import ROOT, SQUARE, STATIONARY, gppi, started, write_spec

import gppi_cli

WITHOUT_JAX = "import sys; sys.modules['jax'] = None; from gppi_cli.commands.app import main; main()"


def without_jax(*words):
    return subprocess.run([sys.executable, "-c", WITHOUT_JAX, *words], capture_output=True, text=True)


def test_json_is_one_line_a_solve_and_nothing_else():
    path = write_spec(STATIONARY, name="[bold]a $b$", reference=True, solver={"strategy": ["gppi", "gppi-as"]})
    done = gppi("run", path, "--json", "--set", "problem.viscosity=0.5", "--out", "out")
    first, second = map(json.loads, done.stdout.splitlines())
    assert done.returncode == 0 and "[bold]a $b$" in done.stderr and "residual" in done.stderr
    assert second["path"] == "out/[bold]a $b$/gppi-as.h5" and first["lambda"] == pytest.approx(second["lambda"])
    assert second["errors"]["m"].keys() == {"l1", "l2", "linf"}
    assert second["seconds"].keys() == {"reference", "compile", "solve"}


def test_an_untrusted_result_is_written_marked_and_exits_3():
    done = gppi("run", write_spec(STATIONARY), "--strategy", "gppi", "--set", "solver.max_iterations=2")
    assert done.returncode == 3 and "Try" in done.stderr
    assert gppi_cli.open_result("results/case/gppi.h5").status == "not_converged"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["missing.yaml"], "cannot read"),
        (["case.yaml", "case.yaml"], "same name"),
        (["case.yaml", "--strategy", "gpi"], "did you mean 'gppi'"),
        (["case.yaml", "--set", "viscosity"], "key.path=value"),
        (["case.yaml", "--set", "name=../x"], "cannot name a folder"),
        (["case.yaml", "--out", "case.yaml/below"], "cannot write"),
    ],
)
def test_bad_input_exits_2_at_once_and_writes_nothing(words, message):
    write_spec(STATIONARY)
    done = without_jax("run", *words)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1) and message in done.stderr
    assert os.listdir() == ["case.yaml"]


def test_check_describes_a_spec_without_jax():
    done = without_jax("check", str(ROOT / "configs" / "mfg2d_inverse.yaml"))
    assert done.returncode == 0
    assert all(part in done.stdout for part in ("F = m^2", "361 collocation points", "memory"))


def test_init_copies_an_example_with_its_data_and_overwrites_nothing():
    assert "agents_inverse" in gppi("init").stdout
    assert gppi("init", "agents_inverse").returncode == 0 == gppi("check", "agents_inverse.yaml").returncode
    Path("agents_inverse.yaml").write_text("mine")
    assert gppi("init", "agents_inverse").returncode == 2 and Path("agents_inverse.yaml").read_text() == "mine"


def test_eval_prints_the_fields_at_any_points():
    result = gppi_cli.solve(gppi_cli.load_spec(write_spec(STATIONARY | {"domain": SQUARE})))
    Path("points.csv").write_text("Y;X\n0,5;0,25\n0;1,25\n")
    done = gppi("eval", result.path, "--at", "points.csv")
    rows = list(csv.DictReader(done.stdout.splitlines()))
    assert list(rows[0]) == ["x", "y", "u", "m", "V", "qx", "qy"] and "wrap" in done.stderr
    assert [float(row["m"]) for row in rows] == pytest.approx([result.fields["m"][16, 32]] * 2)


@pytest.mark.long
@pytest.mark.parametrize(
    ("number", "solver", "begun"),
    [
        (signal.SIGINT, {"strategy": "gppi", "relaxation": 1e-6, "max_iterations": 10**6}, "policy increment"),
        (signal.SIGTERM, {"strategy": "grid", "accuracy": 1e-12}, "cells"),
    ],
    ids=["Ctrl-C", "SIGTERM"],
)
def test_a_signal_keeps_the_iterates_and_the_earlier_result(number, solver, begun):
    """The log gets lines of progress although it is no terminal, which show when the iteration has begun."""
    earlier = gppi_cli.solve(gppi_cli.load_spec(write_spec(STATIONARY)), solver["strategy"]).path
    content = earlier.read_bytes()
    write_spec(STATIONARY, solver=solver)
    with open("log", "w") as log, started("run", "case.yaml", stderr=log) as process:
        while begun not in Path("log").read_text() and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(number)
    assert process.returncode == 128 + number and earlier.read_bytes() == content
    kept = gppi_cli.open_result(f"results/case/{solver['strategy']}.interrupted.h5")
    assert kept.status == "interrupted" and kept.summary["iterations"] > 0 and np.isfinite(kept.evaluate(x=0.5)["m"])


@pytest.mark.long
def test_a_damaged_or_unusable_cache_changes_nothing():
    def lambda_with(cache):
        done = gppi("run", write_spec(STATIONARY), "--json", env=os.environ | {"GPPI_CACHE": cache})
        assert done.returncode == 0 and "Warning" not in done.stderr
        return json.loads(done.stdout)["lambda"]

    expected = lambda_with("cache")
    assert os.listdir("cache")
    for entry in Path("cache").iterdir():
        entry.write_bytes(b"damaged")
    assert lambda_with("cache") == lambda_with("case.yaml/cache") == lambda_with("off") == expected
    assert not Path("off").exists()
    assert all(entry.read_bytes() != b"damaged" for entry in Path("cache").iterdir())


def test_plot_draws_without_jax_and_names_what_it_skips():
    assert "gppi run" in without_jax("plot", ".").stderr
    gppi_cli.solve(gppi_cli.load_spec(write_spec(STATIONARY, name="$a_{$", reference=True)))
    Path("results/broken.h5").write_text("not HDF5")
    done = without_jax("plot", "results", "--format", "svg", "--out", "figures")
    assert done.returncode == 0 and "skipped results/broken.h5: damaged" in done.stderr
    drawn = {path.name for path in Path("figures/$a_{$").iterdir()}
    assert drawn == {"gppi-as.svg", "gppi-as_policy.svg", "convergence.svg", "points.svg"}


def test_a_smooth_forward_run_loads_none_of_what_only_others_need():
    script = "import sys, gppi_cli.solver.run, gppi_cli.gp.solve; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert not {"scipy.optimize", "scipy.integrate", "scipy.ndimage"} & set(loaded)
