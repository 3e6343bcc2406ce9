"""Inputs as people have them, each in a folder of `inputs`, and the right result for each."""

from pathlib import Path

import numpy as np
import pytest
from builders import solve_spec

from gppi_cli.errors import InputError
from gppi_cli.solver.spec import load


def spec_of(folder, **keys):
    path = Path(__file__).with_name("inputs") / folder / "spec.yaml"
    kind = "agents" if "agents" in path.read_text() else "m"
    return load(path, [(f"observations.{kind}.{key}", value) for key, value in keys.items()])


def fitted(folder, **keys):
    stored = solve_spec(spec_of(folder, **keys))
    return stored.root.arrays, " ".join(stored.summary["warnings"])


@pytest.mark.parametrize(
    ("folder", "message"),
    [
        ("shares_not_density", "integrate to about 0.1, .*set values: shares"),
        ("counts_not_density", "integrate to about 99.9, .*set values: counts"),
        ("fill_value", "row 6, column 'm': -9999"),
        ("other_column_names", "among lon, lat; .*columns: {x: NAME, y: NAME}"),
        ("timestamps", "dates count as seconds .*scale: {t: FACTOR}"),
        ("matrix", r"a grid of values over the domain; .*matrix: \[y, x\]"),
    ],
)
def test_what_cannot_be_meant_is_refused_with_the_key_that_mends_it(folder, message):
    with pytest.raises(InputError, match=message):
        spec_of(folder)


@pytest.mark.parametrize(
    "folder", ["commented_row_read", "unit_after_slash", "header_spaces_rows_tabs", "r_write_table"]
)
def test_two_rows_are_read(folder):
    (data,) = spec_of(folder).measured.values()
    assert data.points[:, 0].tolist() == [0.1, 0.5]


@pytest.mark.parametrize(
    ("folder", "keys"),
    [
        ("shares_not_density", {"values": "shares"}),
        ("counts_not_density", {"values": "counts"}),
        ("agents_count_column", {}),
    ],
)
def test_one_histogram_gives_one_cost_however_it_is_written(folder, keys):
    (density, _), (other, warnings) = fitted("good_density"), fitted(folder, **keys)
    assert [density["V"].min(), density["V"].max()] == pytest.approx([-0.54, 0.65], abs=0.05) and not warnings
    np.testing.assert_allclose(other["V"], density["V"], atol=0.08)
    assert (other["V_std"].mean() > 2 * density["V_std"].mean()) == (folder != "shares_not_density")


def test_a_game_starts_from_its_rows_at_time_zero():
    (known, _), (found, warnings) = fitted("good_start"), fitted("start_ignored")
    assert np.abs(known["V"]).max() < 0.05 and "starts from the 300 rows at t = 0" in warnings
    assert (np.abs(found["V"]) < 1.96 * found["V_std"]).all() and found["V_std"].mean() > known["V_std"].mean()
    np.testing.assert_allclose(found["m"][0], known["m"][0], atol=0.25)


def test_repeated_ids_are_counted_for_what_they_are_worth():
    fields, warnings = fitted("tracks_false_band")
    assert "4,000 sightings count as about" in warnings and (np.abs(fields["V"]) < 1.96 * fields["V_std"]).all()


def test_clusters_in_the_plane_are_fitted():
    fields, warnings = fitted("clusters_2d")
    (sightings,) = spec_of("clusters_2d").measured.values()
    at = tuple(np.searchsorted(fields[axis], part) for axis, part in zip("xy", sightings.points.T, strict=True))
    assert np.median(fields["m"][at]) > 4 and fields["m"].min() > -1e-6 and not warnings
    assert fields["V"][at].mean() < -fields["V_std"][at].mean()


def test_an_empty_bin_may_have_a_std_of_zero():
    fields, warnings = fitted("empty_bin_std")
    assert "empty bin" in warnings and fields["m"][0] > 10 * fields["m"][-1]
