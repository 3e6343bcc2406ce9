"""A term is one class, which both engines discretise without knowing it by name."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from builders import TIMED, make_spec

from gppi_cli.engine.job import Job, Journal
from gppi_cli.model.family import Family
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.terms import Term, Transition
from gppi_cli.solver.plan import engine_for
from gppi_cli.spec.statement import problem_with


class Vanishing(Transition):
    key, ends_run, changes_mass = "vanishing", True, True


class Teleporting(Term):
    key = "teleport"


def with_term(spec, term):
    (one,) = spec.problem.populations
    return replace(spec.problem, populations=(replace(one, terms=(*one.terms, term)),))


@pytest.mark.parametrize("strategy", ["gppi-as", "grid"])
def test_a_new_transition_needs_no_line_in_an_engine(strategy):
    spec = make_spec(TIMED | {"coupling": 0, "cost": 1}, solver={"accuracy": 1e-3})
    problem = with_term(spec, Vanishing((Formula("2", 2.0),)))
    job = Job(problem, spec.settings, {}, {}, Journal(), partial(problem_with, spec.document), Family(problem))
    solution, t = engine_for(strategy).solve(job).solution, np.linspace(0, 1, 11)
    u, m = (solution.on(name, [t, np.array([0.3])]).ravel() for name in "um")
    np.testing.assert_allclose([u, m], [(1 - np.exp(2 * t - 2)) / 2, np.exp(-2 * t)], atol=1e-3)


@pytest.mark.parametrize("strategy", ["gppi-as", "grid"])
def test_an_engine_refuses_a_term_that_it_does_not_list(strategy):
    assert engine_for(strategy).lacks(with_term(make_spec(TIMED), Teleporting(()))) == "a teleport"
