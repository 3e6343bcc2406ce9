"""One seeded draw of a row, fitted as a user would, and the figures of many."""

import contextlib
import tempfile
import time
import warnings
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import yaml

import gppi_cli
from calibration.draws import Draw, Row
from calibration.rows import ROWS
from gppi_cli.inference.estimate import BAND
from gppi_cli.store.result import read

# A band has at most this many times the width that the error calls for. The errors of parameters, in their standard
# deviations, have at most the second figure as their root mean square, which ten honest ones pass once in 200.
WIDTH, PARAMETER_MISS = 3.0, 1.6
# A row that cannot be fitted must warn in this share of its draws, and clean data in at most the second.
MUST_WARN, MAY_WARN = 0.9, 0.05

# Errors, the standard deviation that the fit gives each, and the size against which they are measured.
Misses = tuple[np.ndarray, np.ndarray, float]


@dataclass(frozen=True)
class Trial:
    """`error` is relative. `miss` is the root mean square error, and `std` the mean of what the band allows."""

    summary: dict
    seconds: float
    error: float
    coverage: float
    miss: float
    std: float
    parameter_misses: list[float]

    @property
    def warns(self) -> bool:
        return bool(self.summary["warnings"]) or self.summary["status"] != "converged"


def trial(label: str, seed: int) -> Trial:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        draw = ROWS[label].draw(np.random.default_rng([seed, zlib.crc32(label.encode())]))
        guesses = {name: {"guess": 2 * value, "range": [0, "inf"]} for name, value in draw.parameters.items()}
        document = {"problem": draw.problem, "observations": draw.observations}
        Path("spec.yaml").write_text(
            yaml.safe_dump(document | ({"parameters": guesses} if guesses else {}) | draw.sections)
        )
        started = time.perf_counter()
        result = gppi_cli.solve(gppi_cli.load_spec("spec.yaml"))
        seconds, estimates = time.perf_counter() - started, result.summary["parameters"]
        misses, std, size = (_of_cost if draw.cost else _of_functions if draw.functions else _of_parameters)(
            draw, result
        )
    miss, covered = float(np.sqrt(np.mean(misses**2))), float(np.mean(np.abs(misses) < BAND * std))
    scores = [(estimates[name]["value"] - value) / estimates[name]["std"] for name, value in draw.parameters.items()]
    return Trial(result.summary, seconds, miss / size, covered, miss, float(std.mean()), scores)


def _of_cost(draw: Draw, result: gppi_cli.Result) -> Misses:
    assert draw.cost
    fields, lines = result.fields, [(np.arange(100) + 0.5) / 100] * len(draw.problem["domain"])
    unit = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
    place = {axis: unit[..., i] * high for i, (axis, (_, high)) in enumerate(draw.problem["domain"].items())}
    found, truth = result.evaluate(**place, **({"t": 0} if "t" in fields else {})), draw.cost(unit)
    truth = truth - truth.mean() * bool(result.summary["normalisation"])
    return found["V"] - truth, found["V_std"], float(np.std(truth))


def _of_functions(draw: Draw, result: gppi_cli.Result) -> Misses:
    """Where the data cover them. A constant that the run calls free is taken out of both the error and the band."""
    stored, parts = read(result.path), []
    for name in draw.functions:
        arrays, truth = stored.root.arrays, stored.reference[name]
        is_covered, shape_std = arrays.get(f"{name}_covered", np.ones(truth.shape)) > 0, arrays.get(f"{name}_shape_std")
        misses, std = (arrays[name] - truth)[is_covered], arrays[f"{name}_std"] if shape_std is None else shape_std
        parts.append((misses - misses.mean() * (shape_std is not None), std[is_covered], truth[is_covered]))
    misses, std, truth = map(np.concatenate, zip(*parts, strict=True))
    return misses, std, float(np.std(truth))


def _of_parameters(draw: Draw, result: gppi_cli.Result) -> Misses:
    truth, found = np.array(list(draw.parameters.values())), [result.summary["parameters"][n] for n in draw.parameters]
    values, std = (np.array([one[key] for one in found]) for key in ("value", "std"))
    return values - truth, std, float(np.sqrt(np.mean(truth**2)))


@dataclass(frozen=True)
class Figures:
    row: Row
    trials: Sequence[Trial]

    @property
    def error(self) -> float:
        return float(np.median([one.error for one in self.trials]))

    @property
    def coverage(self) -> float:
        return float(np.mean([one.coverage for one in self.trials]))

    @property
    def width(self) -> float:
        """The mean width of the band, over that of one which is 1.96 times the root mean square error."""
        return float(np.mean([one.std for one in self.trials]) / np.mean([one.miss for one in self.trials]))

    @property
    def warned(self) -> int:
        return sum(one.warns and self.row.cause in " ".join(one.summary["warnings"]) for one in self.trials)

    @property
    def parameter_miss(self) -> float:
        """The root mean square of the parameters' errors, in their standard deviations; 0 if there are none."""
        misses = [miss for one in self.trials for miss in one.parameter_misses]
        return float(np.linalg.norm(misses) / np.sqrt(len(misses) or 1))

    @property
    def holds(self) -> bool:
        if not self.row.fittable:
            return self.warned >= MUST_WARN * len(self.trials)
        is_converged = all(one.summary["status"] == "converged" for one in self.trials)
        is_honest = self.coverage >= self.row.coverage and self.parameter_miss <= PARAMETER_MISS
        return is_converged and is_honest and self.width <= WIDTH and self.error <= self.row.limit
