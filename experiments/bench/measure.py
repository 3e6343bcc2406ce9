"""Timing of solves in this process and of whole commands."""

import compileall
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from problems.answers import path_of

import gppi_cli
from gppi_cli import Result
from gppi_cli.solver.run import run
from gppi_cli.solver.spec import Spec, load
from gppi_cli.solver.truth import find_truth
from gppi_cli.store.record import relative_errors

ROOT = Path(__file__).resolve().parents[2]
GPPI = [sys.executable, "-m", "gppi_cli"]

# The work, what it is compared with, and what was measured.
Row = tuple[str, str, str]


def faster(ours: float, theirs: float) -> str:
    return f"{theirs / ours:.1f} times faster ({ours:.3g} s, {theirs:.3g} s)"


def as_long(ours: float, theirs: float) -> str:
    return f"{ours / theirs:.2f} times as long ({ours:.3g} s, {theirs:.3g} s)"


def config(name: str) -> Path:
    own = Path(__file__).with_name(f"{name}.yaml")
    return own if own.exists() else path_of(name)


def spec_of(name: str, **overrides: Any) -> Spec:
    return load(config(name), overrides.items())


def solve(spec: Spec, strategy: str) -> dict[str, Any]:
    summary = run(spec, strategy).summary
    if summary["status"] != "converged":
        raise RuntimeError(f"{spec.name} with {strategy}: {summary['message']}")
    return summary


def timed(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def side_by_side(works: Sequence[Callable[[], float]], rounds: int = 5, warms_up: bool = True) -> list[float]:
    """The median seconds of each work, taken in turn so that a busy spell slows all alike."""
    samples = [[work() for work in works] for _ in range(rounds + 1 if warms_up else rounds)][-rounds:]
    return [statistics.median(column) for column in zip(*samples, strict=True)]


@dataclass(frozen=True)
class Finished:
    seconds: float
    gigabytes: float
    output: str

    @property
    def summary(self) -> dict[str, Any]:
        return json.loads(self.output)


# A child's peak memory starts from that of its parent, so a small process in between starts and measures it.
_LAUNCHER = """
import os, resource, subprocess, sys, time
if sys.argv.pop(1) == "True":
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
started = time.perf_counter()
subprocess.run(sys.argv[1:], check=True)
print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


@cache
def _compile_package() -> None:
    """As pip does for a wheel. With PYTHONDONTWRITEBYTECODE, a checkout would be compiled anew by every command."""
    compileall.compile_dir(Path(gppi_cli.__file__).parent, quiet=1)


def command(words: Sequence[Any], cache: str | None = None, one_core: bool = False) -> Finished:
    """Run a command in an empty folder."""
    _compile_package()
    environment = os.environ | ({"GPPI_CACHE": cache} if cache else {})
    with tempfile.TemporaryDirectory() as folder:
        words = [sys.executable, "-c", _LAUNCHER, str(one_core), *map(str, words)]
        done = subprocess.run(words, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    *output, last = done.stdout.splitlines()
    seconds, peak = map(float, last.split())
    return Finished(seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e9, "\n".join(output))


def importing() -> float:
    """The seconds that any command which uses JAX must spend."""
    return command([sys.executable, "-c", "import jax, scipy.linalg; jax.numpy.ones(1)"]).seconds


def stored(spec: Spec) -> Result:
    with tempfile.TemporaryDirectory() as out:
        return gppi_cli.solve(spec, out=out)


@cache
def _true_density(name: str) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """From the spectral solver, or where the problem is too rough for that, from a grid that is good to 1e-4."""
    if truth := find_truth(spec_of(name)):
        return lambda t, x: truth.on([t, x], gauged=False)["m"]
    fine = stored(spec_of(name, **{"solver.strategy": "grid", "solver.accuracy": 1e-4}))
    return lambda t, x: fine.evaluate(t=t[:, None], x=x)["m"]


def density_error(name: str, t: np.ndarray, x: np.ndarray, m: np.ndarray) -> float:
    return relative_errors(m, _true_density(name)(t, x))["l2"]


def run_peer(python: Path, name: str, cells: int, iterations: int = 16) -> tuple[float, float, float]:
    """mfgsolver's seconds to solve, seconds in all, and relative L2 error of m."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "peer.npz"
        whole = command([python, Path(__file__).with_name("peer.py"), name, cells, iterations, path]).seconds
        data = dict(np.load(path))
    return float(data["seconds"]), whole, density_error(name, data["t"], data["x"], data["m"])
