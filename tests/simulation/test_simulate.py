"""Simulated agents reproduce the stored density, with every boundary, population and switch."""

from pathlib import Path

import numpy as np
import pytest
from builders import HJB, LINE, SQUARE, STATIONARY, TIMED, gppi, solve_spec, solved, standard

from gppi_cli.simulation.crowd import Crowd

AGENTS = 6000
COARSE = {"accuracy": 1e-2}
SWITCHING = {
    "a": {"switch": {"b": 4}, "initial_density": 1},
    "b": {"switch": {"a": "x"}, "cost": 0, "initial_density": 0},
}
ROOM = TIMED | {"domain": SQUARE, "horizon": 0.3, "coupling": 0, "cost": 3, "viscosity": 0.1}
ROOM |= {"boundary": {"x": ["reflecting", {"exit": 0, "where": "y < 0.5"}], "y": "reflecting"}}
CASES = {
    "a ring": STATIONARY | {"cost": "5 * sin(2*pi*x)", "drift": "q + m", "viscosity": "0.2 + 0.1 * cos(2*pi*x)"},
    "walls, by a hamiltonian": STATIONARY | {"boundary": "reflecting", "cost": "9 * x", "hamiltonian": "p^2"},
    "an exit and inflow": STATIONARY | {"boundary": {"x": ["reflecting", {"exit": 0}]}, "inflow": "2 * x"},
    "switching": TIMED | {"horizon": 0.3, "boundary": "reflecting", "populations": SWITCHING},
    "a door and an obstacle": ROOM | {"obstacle": "0.2 - norm(x - 0.6, y - 0.4)"},
    "open ends": TIMED
    | {"horizon": 0.3, "boundary": "open", "coupling": 0, "cost": "x^2", "initial_density": "exp(-20 * (x - 0.5)^2)"}
    | {"normalize_density": True, "viscosity": 0.1},
}


@pytest.mark.long
@pytest.mark.parametrize("case", CASES)
def test_agents_keep_to_the_stored_density(case):
    stored = solved(CASES[case], solver=COARSE)
    first, last = Crowd(stored.solution, AGENTS, 0).snapshots(1, 0.3)
    problem, x = stored.problem, (np.arange(400) + 0.5) / 400
    places = np.stack(np.meshgrid(*[x] * len(problem.space), indexing="ij"), -1).reshape(-1, len(problem.space))

    def masses(time, name):
        points = np.column_stack([np.full(len(places), time)] * problem.timed + [places])
        return np.nan_to_num(stored.evaluate(points)[name]).reshape(5, -1).mean(axis=1) / 5

    per_mass = len(first.ids) / masses(0, "m").sum()
    for index, population in enumerate(problem.populations):
        counts = np.histogram(last.points[last.populations == index, 0], 5, (0, 1))[0]
        expected = per_mass * masses(0.3, population.m)
        assert (np.abs(counts - expected) < 3.5 * np.sqrt(expected + 1)).all(), (counts, expected)
        assert not population.blocks(problem.space, last.points).any()


def test_savers_keep_to_their_limit_and_gather_on_it():
    stored = solve_spec(standard("huggett", {"parameters.r": 0.02, "solver.accuracy": 1e-2}))
    first, last = Crowd(stored.solution, AGENTS, 0).snapshots(1, 3.0)
    shares = [np.mean(shot.points < -0.149) for shot in (first, last)]
    assert last.points.min() >= -0.15 and shares[1] == pytest.approx(shares[0], abs=0.015) and shares[0] > 0.03
    assert last.points.mean() == pytest.approx(first.points.mean(), abs=3e-3)


def test_agents_stop_where_the_result_says():
    problem = {"kind": "stationary_hjb", "domain": LINE, "boundary": "reflecting", "viscosity": 0.1, "discount": 1}
    stored = solved(problem | {"cost": "3 * (x - 0.4)", "stopping_cost": 0}, solver=COARSE)
    _, last = Crowd(stored.solution, 500, 0).snapshots(1, 0.5)
    edge = stored.root.arrays["x"][stored.root.arrays["stopped"] > 0].min()
    assert 50 < len(last.ids) < 500 * edge and last.points.max() < edge + 0.01


@pytest.mark.long
def test_the_table_is_seeded_and_reads_back_as_tracks():
    path = solved(STATIONARY).path
    one, again, other = (gppi("simulate", path, "--steps", 50, "--seed", seed).stdout for seed in (1, 1, 2))
    assert one == again != other and one.startswith("id,t,x\n0,0,") and len(one.splitlines()) == 1 + 100 * 51
    Path("tracks.csv").write_text(one)
    sections = {"parameters": {"nu": {"guess": 1}}, "observations": {"tracks": {"file": "tracks.csv"}}}
    summary = solved(STATIONARY | {"viscosity": "nu"}, **sections).summary
    assert summary["parameters"]["nu"]["value"] == pytest.approx(0.3, rel=0.08) and not summary["warnings"]


@pytest.mark.parametrize(("options", "message"), [(["--dt", 0.5], "run past the horizon"), (["--dt", 0], "positive")])
def test_times_that_the_result_lacks_are_refused(options, message):
    done = gppi("simulate", solved(HJB).path, *options)
    assert done.returncode == 2 and message in done.stderr and not done.stdout
