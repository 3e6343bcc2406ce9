"""The loops that every solver shares, on problems with known answers."""

import math
from dataclasses import dataclass

import numpy as np
import pytest

from gppi_cli.numerics.axes import ByDimension, PerAxis
from gppi_cli.numerics.iteration.continuation import continuation
from gppi_cli.numerics.iteration.krylov import block_minimal_residual, leading_eigenpair
from gppi_cli.numerics.iteration.newton import NO_PROGRESS, RAN_OUT, STALLED, Damping, Direction, Trial, newton
from gppi_cli.numerics.iteration.packing import Packing
from gppi_cli.numerics.iteration.refinement import refine


def toward_root_of_arctan(x):
    """Undamped, Newton's method diverges on it from beyond 1.39."""

    def trial(length):
        moved = x - length * math.atan(x) * (1 + x * x)
        return Trial(moved, abs(moved), abs(moved) < 1e-12, abs(math.atan(moved)))

    return Direction(trial, abs(math.atan(x)))


def test_damping_reaches_a_root_that_whole_steps_miss():
    lengths = []
    root = newton(toward_root_of_arctan, 10.0, Damping(halvings=8), 20, lambda x, error, length: lengths.append(length))
    assert root.failure is None and abs(root.iterate) < 1e-12 and lengths[0] < 1 == lengths[-1]
    assert newton(toward_root_of_arctan, 10.0, Damping(), 20).failure == NO_PROGRESS


def test_a_step_out_of_the_domain_is_halved():
    def direction(x):
        def trial(length):
            if (moved := x - length * x * math.log(x)) <= 0:
                raise FloatingPointError("log of a negative number")
            return Trial(moved, abs(math.log(moved)), abs(math.log(moved)) < 1e-12)

        return Direction(trial)

    assert newton(direction, 50.0, Damping(halvings=3), 20).iterate == pytest.approx(1.0)


@pytest.mark.parametrize(
    ("damping", "failure", "steps"),
    [(Damping(patience=3), STALLED, 4), (Damping(), RAN_OUT, 30), (Damping(patience=3, stalls_below=0.5), STALLED, 7)],
)
def test_a_slow_iteration_ends_by_its_rule(damping, failure, steps):
    root = newton(lambda x: Direction(lambda _: Trial(0.9 * x, 0.9 * x, False)), 1.0, damping, 30)
    assert root.failure == failure and root.iterate == pytest.approx(0.9**steps)


def test_another_direction_is_tried_where_no_step_makes_progress():
    solved = Direction(lambda _: Trial(0.0, 0.0, True))
    uphill = Direction(lambda _: Trial(2.0, 2.0, False, 2.0), 1.0, otherwise=lambda: solved)
    assert newton(lambda _: uphill, 1.0, Damping(halvings=2), 5).iterate == 0.0


@dataclass
class Solve:
    at: float
    failure: str | None = None


def test_continuation_raises_the_factor_until_it_can_start_and_shortens_failed_strides():
    factors = []

    def solve(factor, start):
        factors.append(factor)
        return Solve(factor, None if factor >= (start.at / 2 if start else 10) else "too far")

    first, last = continuation(solve, lambda _: 0.1)
    assert factors[:5] == pytest.approx([1, 4, 16, 16 / 3, 16 / 3**0.5]) and first.failure and last == Solve(1.0)


@pytest.mark.parametrize(("effort", "solves"), [(0.0, 6), (1.0, 3), (math.inf, 1)])
def test_continuation_gives_up_in_the_end(effort, solves):
    factors = []
    last = continuation(lambda factor, _: factors.append(factor) or Solve(factor, "no"), lambda _: effort)[1]
    assert last.failure and len(factors) == solves


@pytest.mark.parametrize(("usable_from", "ends_at"), [(2, 4), (99, 8)])
def test_refinement_falls_back_only_on_a_solution_that_is_usable(usable_from, ends_at):
    def finer(last):
        return None if last.failure else 2 * last.at, None

    def solve(size, _):
        return Solve(size, "it broke" if size > 4 else None)

    last, lacked = refine(Solve(1), finer, solve, lambda last: last.at >= usable_from)
    assert last.at == ends_at and (lacked or last.failure).endswith("it broke")


def test_many_systems_are_solved_in_one_space():
    random = np.random.default_rng(0)
    matrix, view, targets = np.eye(30) + random.normal(size=(30, 30)) / 12, random.normal(size=(4, 30)), np.eye(30)[:5]
    found = block_minimal_residual(lambda rows: (rows @ matrix.T, rows @ view.T), targets, 1e-9, 4, 100)
    np.testing.assert_allclose(found, (view @ np.linalg.solve(matrix, targets.T)).T, atol=1e-6)


def test_the_leading_eigenvalue_is_that_with_the_greatest_real_part():
    values = np.append([-3.0, 1.5], 0.1 ** np.arange(1, 20))
    growth, direction, radius = leading_eigenpair(lambda vector: values * vector, np.ones(21), 20, 1e-9)
    assert (growth, abs(direction[1]), radius) == pytest.approx((1.5, 1, 3))


def test_packing_weighs_and_is_undone_for_a_batch():
    arrays = {"field": np.arange(6.0).reshape(2, 3), "mean": np.float64(7)}
    packing = Packing(arrays, {"mean": 2.0})
    assert packing.packed(arrays).tolist() == [0, 1, 2, 3, 4, 5, 14]
    assert packing.unpacked(np.stack([packing.packed(arrays)] * 2))["mean"].tolist() == [7, 7]


def test_tables_by_dimension_go_on_past_their_last_entry():
    assert ByDimension({1: 0.1, 3: 0.5})[5] == 0.5 and PerAxis({1: 9, 3: 16})[4] == 8
