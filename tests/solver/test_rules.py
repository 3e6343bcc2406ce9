"""The rules of refinement and continuation, without any solve."""

import numpy as np
import pytest
from builders import SQUARE, STATIONARY, TIMED, make_spec

from gppi_cli.gp.collocation.resolution import Resolution
from gppi_cli.gp.refinement import rules
from gppi_cli.gp.refinement.residual import Assessment
from gppi_cli.gp.refinement.rules import Aim
from gppi_cli.gp.refinement.stage import Stage, judge
from gppi_cli.numerics.series import Series
from gppi_cli.priors.cost import Tuning
from gppi_cli.priors.design import design_of
from gppi_cli.solver.spec import fingerprint

PLANE = STATIONARY | {"domain": SQUARE}


def design_for(problem, **sections):
    spec = make_spec(problem, **sections)
    return design_of(spec.problem, spec.settings)


def stage_with(by_axis, level=(6, 6), height=1.0, undershoot=0.0, problem=PLANE, **sections):
    design, error = design_for(problem, **sections), float(np.linalg.norm(by_axis))
    fields = {name: Series(design.problem.axes, np.full((1, 1), height)) for name in ("u", "m", "lambda")}
    assessment = Assessment(error, error, np.array(by_axis), -undershoot, undershoot)
    resolution = Resolution(design, level)
    return Stage(resolution, 1.0, design.problem, fields, None, Tuning(), None, assessment, error, {}, 1)


def test_the_aim_eases_with_size_unless_the_spec_sets_it():
    aim = Aim(design_for(TIMED), {})
    assert [aim.accuracy(size) for size in (100, 3000, 4000)] == [1e-5, 1e-4, 2e-4]
    assert Aim(design_for(TIMED, solver={"accuracy": 1e-7}), {}).accuracy(4000) == 1e-7


def test_only_the_axis_that_holds_the_error_grows():
    finer, _ = rules.next_orders(stage_with([1e-2, 1e-6]), 1e-5, False, 1e10)
    assert finer[0] > 6 == finer[1]


def test_a_level_that_does_not_fit_names_what_it_lacks():
    finer, lacked = rules.next_orders(stage_with([1e-2, 1e-2], solver={"max_basis": 140}), 1e-5, False, 1e10)
    assert finer is None and "solver.max_basis" in lacked
    assert "memory" in rules.next_orders(stage_with([1e-2, 1e-2]), 1e-5, False, 1e6)[1]


def test_a_small_residual_is_not_enough_until_a_coarser_level_agrees():
    stage, agreeing, differing = (stage_with([1e-8, 0], height=height) for height in (1, 1, 1.1))
    assert not rules.is_fine_enough(stage, None, 1e-6)
    assert rules.is_fine_enough(rules.compared(stage, agreeing), agreeing, 1e-6)
    assert not rules.is_fine_enough(rules.compared(stage, differing), differing, 1e-6)


def test_a_negative_density_is_marked_however_small_the_estimate():
    assert judge(stage_with([1e-8, 0], undershoot=0.005), "gppi-as").status == "converged"
    assert "density falls" in judge(stage_with([1e-8, 0], undershoot=0.02), "gppi-as").message


@pytest.mark.parametrize(("error", "status"), [(5e-3, "converged"), (2e-2, "under_resolved")])
def test_a_fit_is_marked_past_its_own_limit(error, status):
    data = {"reference": {"cost": "0"}, "observations": {"m": {"count": 5}}}
    assert judge(stage_with([error, 0], problem=PLANE | {"cost": "unknown"}, **data), "joint").status == status


@pytest.mark.parametrize(("error", "status"), [(2.9e-3, "converged"), (3.1e-3, "under_resolved")])
def test_a_forward_solve_is_marked_past_its_limit(error, status):
    assert judge(stage_with([error, 0]), "gppi-as").status == status


def test_the_fingerprint_changes_with_the_version(monkeypatch):
    before = fingerprint(make_spec(STATIONARY), "gppi")
    monkeypatch.setattr("gppi_cli.solver.spec.__version__", "9.9")
    assert fingerprint(make_spec(STATIONARY), "gppi") != before
