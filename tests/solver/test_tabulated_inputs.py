"""Functions that a spec takes from tables and from earlier results, and the uncertainty that comes with them."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import recovery
from builders import HJB, ROOT, SQUARE, STATIONARY, TIMED, distance, make_spec, solve_spec, solved

from gppi_cli.errors import InputError
from gppi_cli.solver.spec import fingerprint
from gppi_cli.store.result import read

WALLED = STATIONARY | {"boundary": "reflecting"}


def table(header, *columns, name="f.csv"):
    np.savetxt(name, np.column_stack([np.ravel(column) for column in columns]), header=header)
    return {"file": name}


def kept(stored, name="earlier.h5"):
    return {"result": str(shutil.copy(stored.path, name))}


@pytest.mark.parametrize("key", ["cost", "terminal_cost", "initial_density"])
@pytest.mark.parametrize("solver", [{}, {"strategy": "grid", "accuracy": 1e-2}], ids=["gp", "grid"])
def test_a_table_gives_what_its_formula_does_and_the_result_needs_it_no_more(key, solver):
    x, problem = np.arange(100) / 100, TIMED | {"horizon": 0.2}
    expected = solved(problem | {key: "1 + cos(2*pi*x) / 4"}).root.arrays
    stored = solved(problem | {key: table("x value", x, 1 + np.cos(2 * np.pi * x) / 4)}, solver=solver)
    Path("f.csv").unlink()
    at = read(stored.path).evaluate(np.column_stack([np.full(len(expected["x"]), 0.1), expected["x"]]))
    assert distance(at["m"], expected["m"][25]) < 1e-3 and distance(at["V"], expected["V"]) < 1e-3
    assert not stored.summary["warnings"]


def test_a_population_whose_key_is_null_starts_from_the_shared_table():
    start = table("x m", [0, 0.25, 0.5, 0.75], [0.2, 0.5, 0.8, 0.5])
    populations = {"silent": {}, "nulled": {"initial_density": None}}
    problem = make_spec(TIMED | {"initial_density": start, "populations": populations}).problem
    for one in problem.populations:
        assert one.initial_density.at(problem.space, np.array([[0.0], [0.5]])) == pytest.approx([0.2, 0.8])


def test_a_null_result_beside_a_file_does_not_keep_the_spec_from_being_stored():
    cost = table("x V", [0, 0.25, 0.5, 0.75], [0, 1, 2, 1]) | {"result": None}
    assert str(Path("f.csv").resolve()) in make_spec(STATIONARY | {"cost": cost}).resolved("grid")


def values_of(problem, points):
    spec = make_spec(problem).problem
    return spec.populations[0].cost.at(spec.axes, np.array(points, dtype=float))


def test_boxes_matrices_scattered_points_and_times_are_all_functions():
    boxes = table("x_min x_max V", [0, 0.3], [0.3, 1], [2, 5])
    np.testing.assert_allclose(values_of(WALLED | {"cost": boxes}, [[0.29], [0.31]]), [2, 5])
    Path("m.txt").write_text("1 2\n3 4\n")
    plane = WALLED | {"domain": SQUARE}
    np.testing.assert_allclose(values_of(plane | {"cost": {"file": "m.txt", "matrix": ["-y", "x"]}}, [[0.9, 0.1]]), 4)
    x, y = np.random.default_rng(0).random((2, 200))
    np.testing.assert_allclose(values_of(plane | {"cost": table("x y V", x, y, x - 2 * y)}, [[0.4, 0.7]]), -1)
    t, x = np.meshgrid([0, 1], [0, 1])
    moving = HJB | {"boundary": "reflecting", "cost": table("t x V", t, x, t * x)}
    np.testing.assert_allclose(values_of(moving, [[0.5, 0.4]]), 0.2)
    u = solved(moving | {"drift": 0, "viscosity": 0}, solver={"accuracy": 1e-2}).evaluate(np.array([[0, 0.4]]))["u"]
    assert u == pytest.approx(0.2, abs=1e-3)


def test_the_fingerprint_follows_the_table_and_not_its_path():
    first, moved, changed = (
        fingerprint(make_spec(WALLED | {"cost": table("x V", [0, 1], [0, height], name=name)}), "gppi")
        for name, height in (("a.csv", 1), ("b.csv", 1), ("a.csv", 2))
    )
    assert first == moved != changed


def test_a_game_goes_on_from_where_an_earlier_one_ended():
    first = solved(TIMED | {"horizon": 0.1})
    earlier = kept(first)
    second = solved(TIMED | {"horizon": 0.1, "initial_density": earlier, "terminal_cost": earlier}).root.arrays
    assert distance(second["m"][0], first.root.arrays["m"][-1]) < 1e-4 and "m_std" not in second
    assert distance(second["u"][-1], first.root.arrays["u"][0]) < 1e-3


@pytest.mark.long
def test_a_prediction_holds_the_truth_in_its_band():
    assert np.mean([recovery.prediction(seed) for seed in range(5)]) >= 0.88


@pytest.mark.long
@pytest.mark.parametrize("observations", [{"m": {"count": 40, "noise": 1e-2}}, {"agents": {"count": 3000}}], ids=str)
def test_a_run_that_changes_nothing_has_the_band_of_the_fit(observations):
    """The second is clustered, and so is fitted in log m."""
    cost = "sin(2*pi*x)" if "m" in observations else "9 * sin(2*pi*x)"
    fit = solved(STATIONARY | {"cost": "unknown"}, reference={"cost": cost}, observations=observations)
    earlier = kept(fit)
    again = solved(STATIONARY | {"cost": earlier})
    lasting = solved(TIMED | {"horizon": 0.2, "cost": earlier, "initial_density": earlier, "terminal_cost": earlier})
    for name in ("m_std", "u_std"):
        assert distance(again.root.arrays[name], fit.root.arrays[name]) < 0.05
    assert distance(lasting.root.arrays["m_std"][25], fit.evaluate(lasting.nodes[1][:, None])["m_std"]) < 0.05
    assert again.evaluate(np.zeros((1, 1)))["m_std"] == pytest.approx(again.root.arrays["m_std"][0])


def test_a_result_of_the_first_format_gives_its_cost_and_says_what_it_lacks():
    spec = make_spec(WALLED | {"cost": {"result": str(ROOT / "tests" / "store" / "format_1.h5")}})
    assert "uncertainty of its V is not stored" in spec.warnings[0] and "m_std" not in solve_spec(spec).root.arrays


def test_a_result_that_does_not_fit_is_refused():
    earlier = kept(solved(HJB))
    with pytest.raises(InputError, match=r"cost.result: .*domain x in \[0, 1\], but this problem is on x in \[0, 2\]"):
        make_spec(STATIONARY | {"domain": {"x": [0, 2]}, "cost": earlier})
    with pytest.raises(InputError, match="kind hjb has no density"):
        make_spec(TIMED | {"initial_density": earlier})


@pytest.mark.parametrize(
    ("given", "rows", "message"),
    [
        ({}, [], "needs either file or result"),
        ({"fiel": "f.csv"}, [], "did you mean 'file'"),
        ({"result": "none.h5"}, [], "none.h5: no such file"),
        ({"file": "f.csv"}, [(0, 1), (0.1, 1), (0.2, 1)], "covers x only from 0 to 0.2"),
        ({"file": "f.csv"}, [(0, 1), (1, 1), (1, 2)], "row 4 gives another value"),
        ({"file": "f.csv"}, [(0, -1), (1, 1)], "must not be negative"),
    ],
)
def test_bad_tables_are_refused(given, rows, message):
    np.savetxt("f.csv", rows, header="x m")
    with pytest.raises(InputError, match=message):
        make_spec(TIMED | {"boundary": "reflecting", "initial_density": given})
