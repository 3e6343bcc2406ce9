"""Which rows are used, and where and when they are: `rows`, `crop`, `lonlat`, `timezone` and ids."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from builders import STATIONARY, spec_text

from gppi_cli.api import load_spec
from gppi_cli.errors import InputError
from gppi_cli.observations.steps import steps_of

LINE = STATIONARY | {"cost": "unknown", "boundary": "reflecting"}
MAP = LINE | {"domain": {"x": [-200, 200], "y": [-200, 200]}}
ANIMALS = (
    "id,t,x,ok\n007,0,0.1,TRUE\n007,1,0.2,false\n007,2,0.3,true\nB,0,0.4,true\nB,1,0.5,\n7,0,0.6,true\n7,1,oops,no\n"
)


def loaded(text, keys="", problem=LINE, name="tracks"):
    Path("d.csv").write_text(text)
    Path("s.yaml").write_text(f"{spec_text(problem)}observations:\n  {name}: {{file: d.csv, {keys}}}\n")
    spec = load_spec("s.yaml")
    return spec.measured[name], " ".join(spec.warnings), spec.problem


@pytest.mark.parametrize(
    ("rows", "lines"),
    [("{id: 007}", [2, 3, 4]), ("{id: [007, B], ok: true}", [2, 4, 5]), ("{ok: ''}", [6]), ("{t: 2.0}", [4])],
)
def test_rows_are_picked_before_their_cells_are_judged(rows, lines):
    data, warnings, _ = loaded(ANIMALS, f"rows: {rows}", name="agents")
    assert data.rows.tolist() == lines and not warnings


def test_a_listed_value_that_no_row_has_is_told():
    assert "no row has 'C'" in loaded(ANIMALS, "rows: {id: [B, C]}")[1]


def test_a_frame_takes_the_same_keys():
    frame = pd.DataFrame({"who": [1, 2, 2], "t": [0, 0, 1], "lon": [0, 11, 11], "lat": [0, 60, 60]})
    entry = {"data": frame, "rows": {"who": 2}, "lonlat": [11, 60]}
    data = load_spec({"problem": MAP, "observations": {"tracks": entry}}).measured["tracks"]
    assert data.rows.tolist() == [2, 3] and np.allclose(data.points, 0)


def test_no_step_crosses_a_row_that_is_cropped():
    data, warnings, problem = loaded("id,t,x\na,3,0.7\na,0,0.1\na,1,0.2\na,2,1.5\na,4,0.9\nb,0,0.5\n", "crop: true")
    assert steps_of(problem, data).moves.ravel() == pytest.approx([0.1, 0.2]) and "1 of 6 rows lie beyond" in warnings


def test_degrees_become_kilometres():
    """At 60 N a degree is 55.80 km of longitude and 111.41 km of latitude."""
    text = "individual-local-identifier,t,location-long,location-lat\na,0,11.1,60\na,1,11,59.9\nb,0,11,60\n"
    data, warnings, _ = loaded(text, "lonlat: [11, 60]", MAP)
    np.testing.assert_allclose(data.points, [[5.580, 0], [0, -11.141], [0, 0]], atol=0.005)
    assert data.ids.tolist() == [0, 0, 1] and not warnings


def test_a_track_may_cross_the_date_line():
    data = loaded("t,x,y\n0,179.9,0\n1,-179.9,0\n", "lonlat: [180, 0], scale: {x: 2}", MAP)[0]
    assert data.points[:, 0] == pytest.approx([-22.264, 22.264], abs=0.001)


def test_a_stretched_map_is_told():
    assert "stretches" in loaded("x,y\n0,0\n40,0\n41,0\n", "lonlat: [0, 0], crop: true", MAP, "agents")[1]


def clock_change(day="2021-10-31", step="20min"):
    times = pd.date_range(f"{day} 00:00", periods=15, freq=step, tz="Europe/Berlin").tz_localize(None)
    return [f"{agent},{time},{i / 20}\n" for i, time in enumerate(times) for agent in "ab"]


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize(("day", "minutes"), [("2021-10-31", 20), ("2021-10-31", 60), ("2021-03-28", 20)])
def test_local_times_are_even_across_a_change_of_the_clocks(day, minutes, way):
    text = "id,t,x\n" + "".join(clock_change(day, f"{minutes}min")[::way])
    data, warnings, problem = loaded(text, "timezone: Europe/Berlin")
    steps = steps_of(problem, data)
    assert (steps.durations == 60 * minutes).all() and np.allclose(steps.moves, 0.05) and not warnings


def test_a_date_keeps_its_own_zone_and_a_doubtful_one_is_counted():
    text = "t,x\n2021-10-30T12:00Z,0\n2021-10-30 15:00,0.1\n2021-10-31 02:30,0.2\n"
    data, warnings, _ = loaded(text, "timezone: Europe/Berlin")
    assert data.times.tolist() == [0, 3600] and "came twice" in warnings


def test_a_change_of_the_clocks_is_named():
    text = "id,t,x\n" + "".join(clock_change())
    with pytest.raises(InputError, match="clocks go back.*timezone"):
        loaded(text)
    assert "clocks go back" in loaded(text, name="agents")[1]


def test_a_repeated_time_loses_one_step():
    data, warnings, problem = loaded("t,x\n0,0.1\n1,0.2\n1,0.3\n2,0.4\n")
    assert len(steps_of(problem, data)) == 2 and "1 repeated time(s)" in warnings and "rows 3 and 4" in warnings


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("t,x\n0,0.1\n1,0.2\n", ""),
        ("t,x\n0,0.1\n2,0.2\n1,0.3\n", "out of order"),
        ("t,x,tag,animal\n0,0.1,1,1\n1,0.2,2,2\n", "the column 'tag'"),
    ],
)
def test_a_table_with_no_id_is_one_track(text, warning):
    data, warnings, _ = loaded(text)
    assert not data.ids.any() and warning in warnings and bool(warnings) == bool(warning)


@pytest.mark.parametrize(
    ("one", "other", "is_alike"),
    [("7", "007", True), ("7", "7.0", True), ("M4", "m-04", True), ("M4", "Ｍ４", True), ("Zoë", "Zoe", True)]
    + [("1-12", "11-2", False), ("1", "10", False), ("1", "-1", False)],
)
def test_ids_that_differ_only_in_spelling_are_told(one, other, is_alike):
    data, warnings, _ = loaded(f"id,t,x\n{one},0,0.1\n{one},1,0.2\n{other},2,0.3\n")
    assert data.ids.tolist() == [0, 0, 1] and (f"'{one}' and '{other}'" in warnings) == is_alike


@pytest.mark.parametrize("axis", ["count", "Count"])
def test_an_axis_is_no_weight(axis):
    problem = LINE | {"domain": {axis: [0, 50]}, "viscosity": 10}
    assert loaded("count\n3\n40\n", "", problem, "agents")[0].values is None


@pytest.mark.parametrize(
    ("text", "keys", "problem", "message"),
    [
        (ANIMALS, "rows: {id: C}", LINE, "no row has 'C' in the column 'id', which holds 007, B, 7"),
        (ANIMALS, "rows: {who: B}", LINE, "no column 'who' among id, t, x, ok; correct rows"),
        (ANIMALS, "rows: {id: B, t: 2}", LINE, "no row has all the values"),
        ("t,x\n0,2\n1,3\n", "crop: true", LINE, "crop leaves no row, as x runs from 2 to 3"),
        ("t,x\n0,2\n1,3\n", "", LINE, "crop: true"),
        ("t,x\n0,0\n", "lonlat: [0, 0]", LINE, "needs a domain with two axes"),
        ("t,x,y\n0,0,0\n", "lonlat: [0, 100]", MAP, "no place on Earth"),
        ("t,x,y\n0,5e5,4e6\n", "lonlat: [0, 0]", MAP, "row 2, column 'x': 500000 is no longitude"),
        ("t,x,y\n0,-74,43\n", "lonlat: [43, -74]", MAP, r"write lonlat: \[-74, 43\]"),
        ("t,lon,lat\n0,-74,43\n", "", MAP, "project its degrees to km with lonlat"),
        ("t,x\n0,0\n", "timezone: Berlin", LINE, "no time zone; write one such as Europe/Berlin"),
        ("t,x\n2021-03-28 02:30,0\n", "timezone: Europe/Berlin", LINE, "row 2, .*clocks went forward"),
        ("t,x\n" + "".join(f"{i // 2},{i / 20}\n" for i in range(20)), "", LINE, "two places .*columns: {id: NAME}"),
    ],
)
def test_keys_that_do_not_suit_the_table_are_refused(text, keys, problem, message):
    with pytest.raises(InputError, match=message):
        loaded(text, keys, problem)


def test_day_numbers_in_a_column_of_dates_are_told():
    assert "day numbers" in loaded("timestamp,x\n44266.25,0.1\n44266.5,0.2\n")[1]
    assert not loaded("t,x\n44266.25,0.1\n44266.5,0.2\n")[1]


def test_an_id_is_the_same_in_a_file_of_mixed_encodings():
    loaded("t,x\n0,0.1\n1,0.2\n")
    Path("d.csv").write_bytes("id,t,x\nZoë,0,0.1\n".encode() + "Zoë,1,0.2\n".encode("cp1252"))
    assert load_spec("s.yaml").measured["tracks"].ids.tolist() == [0, 0]


def test_a_time_zone_without_dates_is_told():
    assert "timezone is not used" in loaded("t,x\n0,0.1\n1,0.2\n", "timezone: UTC")[1]
