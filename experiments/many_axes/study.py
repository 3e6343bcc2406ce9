"""One seed: its solve, and its error at random states. And the criteria on many seeds."""

import tempfile
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from trust.study import SLACK

import gppi_cli
from many_axes.families import FAMILIES, draw
from many_axes.pontryagin import value

# The states at which each problem is checked, besides its centre. The error of the check itself is below the floor.
STATES, FLOOR = 6, 1e-5
# A solver could otherwise pass by refusing whatever is hard.
LEAST_EXIT_0 = 0.8


@dataclass(frozen=True)
class Outcome:
    """`error` is the largest, over the range of u at the states. It is NaN if any of them could not be checked."""

    seed: int
    label: str
    status: str
    estimate: float
    error: float
    seconds: float

    @property
    def is_wrong(self) -> bool:
        return self.status == "converged" and not self.error <= SLACK * self.estimate + FLOOR

    def __str__(self) -> str:
        figures = f"{self.estimate:.1e} | {self.error:.1e}{' WRONG' * self.is_wrong} | {self.seconds:.0f}"
        return f"| {self.seed} | {self.label} | {self.status} | {figures} |"


def run_seed(seed: int, states: int = STATES) -> Outcome:
    """The strategy is named, so that the grid does not take the problems of four axes."""
    drawn, started = draw(seed), time.process_time()
    document = {"parameters": drawn.parameters, "problem": drawn.problem, "solver": {"strategy": "gppi-as"}}
    with tempfile.TemporaryDirectory() as out, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = gppi_cli.solve(gppi_cli.load_spec(document), out=out)
    seconds, system = time.process_time() - started, drawn.system
    starts = drawn.widths * np.random.default_rng(seed).uniform(-1, 1, (states, len(drawn.axes)))
    starts = np.vstack([0 * drawn.widths, starts])
    truth = np.array([value(system, start) for start in starts])
    places = dict(zip(drawn.axes, drawn.origin + drawn.unit * starts.T, strict=True))
    u = result.evaluate(**places, **({"t": 0} if system.horizon else {}))["u"]
    label = f"{FAMILIES[seed % len(FAMILIES)].__name__}, {len(drawn.axes)} axes"
    label += ", with time" * bool(system.horizon) + ", bounded" * bool(system.bound < np.inf)
    error = float(np.abs(u - truth).max() / np.ptp(truth))
    return Outcome(seed, label, result.status, result.summary["error_estimate"] or np.inf, error, seconds)


def faults(outcomes: Sequence[Outcome]) -> list[str]:
    """The criteria that are not met."""
    wrong = [one.seed for one in outcomes if one.is_wrong]
    found = [f"off by over {SLACK:g} times the estimate, or not checked: seeds {wrong}"] * bool(wrong)
    if sum(one.status == "converged" for one in outcomes) < LEAST_EXIT_0 * len(outcomes):
        found.append(f"under {LEAST_EXIT_0:.0%} exit 0")
    return found
