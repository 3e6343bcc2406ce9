"""Specs, solves and commands for tests. Each test runs in an empty folder."""

import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import yaml
from problems.answers import path_of

from gppi_cli.solver.observing import gather, rows_of
from gppi_cli.solver.run import run
from gppi_cli.solver.spec import build, load
from gppi_cli.solver.truth import find_truth
from gppi_cli.spec.document import parse_document
from gppi_cli.store.result import read

ROOT = Path(__file__).resolve().parent.parent
GPPI = [sys.executable, "-m", "gppi_cli"]

LINE, SQUARE = {"x": [0, 1]}, {"x": [0, 1], "y": [0, 1]}
STATIONARY = {"kind": "stationary_mfg", "domain": LINE, "viscosity": 0.3, "coupling": "m^2", "cost": "sin(2*pi*x)"}
TIMED = STATIONARY | {"kind": "time_dependent_mfg", "horizon": 1}
HJB = {"kind": "hjb", "domain": LINE, "viscosity": 0.1, "horizon": 1}
AUTOMATIC = {"priors": None, "collocation": None, "solver": None}


def spec_text(problem, **sections):
    return yaml.safe_dump({"problem": problem, **sections}, sort_keys=False)


def make_spec(problem, **sections):
    return build(parse_document(spec_text(problem, **sections), "spec.yaml"), Path(), "case")


def write_spec(problem, path="case.yaml", **sections):
    Path(path).write_text(spec_text(problem, **sections))
    return path


def config(name, overrides=None):
    return load(ROOT / "configs" / f"{name}.yaml", (overrides or {}).items())


def standard(name, overrides=None):
    return load(path_of(name), (overrides or {}).items())


def solve_spec(spec, strategy=None, status="converged"):
    stored = read(Path(run(spec, strategy or spec.strategies[0]).save(Path("results"))["path"]))
    assert status in (None, stored.summary["status"]), stored.summary["message"]
    return stored


def solved(problem, status="converged", **sections):
    return solve_spec(make_spec(problem, **sections), status=status)


def error(stored, field):
    return stored.summary["errors"][field]["l2"]


def distance(values, truth):
    return np.linalg.norm(values - truth) / np.linalg.norm(truth)


def gppi(*words, **options):
    return subprocess.run([*GPPI, *map(str, words)], capture_output=True, text=True, **options)


def started(*words, **options):
    """The command as a terminal starts it. A test run in the background would hand down its deafness to Ctrl-C."""
    hearing = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    return subprocess.Popen([*GPPI, *map(str, words)], preexec_fn=hearing, **options)


def gathered_for(spec):
    """Its data as a fit gets them, with no pilot."""
    warnings = []
    found = gather(spec, rows_of(spec, find_truth(spec), warnings))
    found.findings.warnings[:0] = warnings
    return found
