"""The Python API, from a notebook: no files but the result."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray
from builders import STATIONARY, TIMED, write_spec

import gppi_cli

UNKNOWN = STATIONARY | {"cost": "unknown"}
X = np.arange(20) / 20
M = 1 + 0.2 * np.sin(2 * np.pi * X)


@pytest.mark.parametrize(
    "entry",
    [
        {"x": X, "m": M, "noise": np.float64(1e-3)},
        {"x": list(X), "value": tuple(M)},
        {"data": {"x": X, "m": M}},
        {"data": pd.DataFrame({"lon": X, "m": M}).set_index("lon"), "columns": {"x": "lon"}},
        {"data": np.column_stack([M, X]), "columns": {"x": 2, "m": 1}},
        pd.DataFrame({"x": [*X, 0.5], "m": pd.array([*M, None], dtype="Float64")}),
        xarray.DataArray(M, {"x": X}, name="m"),
    ],
    ids=lambda entry: type(entry).__name__,
)
def test_observations_may_be_arrays_or_frames(entry):
    by_mapping = gppi_cli.load_spec({"problem": UNKNOWN, "observations": {"m": entry}})
    by_override = gppi_cli.load_spec(write_spec(UNKNOWN), {"observations.m": entry})
    for spec in (by_mapping, by_override):
        assert spec.measured["m"].points.ravel().tolist() == list(X) and spec.measured["m"].values.tolist() == list(M)


def test_a_mapping_is_solved_and_its_result_is_a_dataset():
    frame = pd.DataFrame({"x": X, "m": M})
    spec = gppi_cli.load_spec({"problem": UNKNOWN, "observations": {"m": frame}})
    frame["m"] = 0.0
    result = gppi_cli.solve(spec, "joint")
    with xarray.open_dataset(result.path) as stored:
        xarray.testing.assert_equal(dataset := result.to_xarray(), stored)
    assert dataset.attrs["status"] == "converged" and float(dataset.m.max()) == pytest.approx(1.2, abs=1e-3)
    assert [path.name for path in Path().rglob("*.*")] == ["joint.h5"]


def test_dates_and_labels_in_a_frame_are_read():
    times = pd.to_datetime(["2020-01-01 00:00:00", "2020-01-01 00:00:01"])
    frame = pd.DataFrame({"id": ["a", "a"], "t": times, "x": [0.1, 0.2]})
    data = gppi_cli.load_spec({"problem": TIMED | {"cost": "unknown"}, "observations": {"tracks": frame}}).measured
    assert data["tracks"].points.tolist() == [[0, 0.1], [1, 0.2]]


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"problem": STATIONARY | {"viscocity": 1}}, "^spec: problem.viscocity: unknown key"),
        ({"problem": STATIONARY | {"cost": np.sin}}, "cannot use a ufunc"),
        ({"problem": UNKNOWN, "observations": {"m": {"x": X, "m": M[1:]}}}, "not a table"),
        ({"problem": UNKNOWN, "observations": {"m": {"x": X, "m": ["high"] * 20}}}, "row 1, column 'm': 'high'"),
    ],
)
def test_a_faulty_mapping_is_refused(spec, message):
    with pytest.raises(gppi_cli.InputError, match=message):
        gppi_cli.load_spec(spec)


def test_evaluate_gives_the_vector_q_and_its_components():
    problem = STATIONARY | {"domain": {"x": [0, 1], "y": [0, 1]}, "cost": "sin(2*pi*x) + cos(2*pi*y)"}
    values = gppi_cli.solve(gppi_cli.load_spec({"problem": problem})).evaluate(x=X, y=0.3)
    assert values["q"].shape == (20, 2) and values["q"].T.tolist() == [values["qx"].tolist(), values["qy"].tolist()]
