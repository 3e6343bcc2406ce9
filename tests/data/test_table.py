"""Reading tables, however they were saved, typed or published."""

import datetime
import gzip
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pytest
import xarray
from builders import SQUARE, STATIONARY, TIMED, make_spec
from hypothesis import given
from hypothesis import strategies as st

from gppi_cli.data import table
from gppi_cli.data.columns import Wanted
from gppi_cli.errors import InputError

UNKNOWN = {"cost": "unknown"}
PLANE = STATIONARY | {"domain": SQUARE, "boundary": "reflecting"}


def loaded(content, name="V", problem=STATIONARY, **keys):
    """The rows, and the warnings. With no `content` the file is already there."""
    if content is not None:
        Path("d.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    spec = make_spec(problem | UNKNOWN, observations={name: {"file": "d.csv", **keys}})
    return spec.measured[name], spec.warnings


def rows_of(content, name="V", problem=STATIONARY, **keys):
    data = loaded(content, name, problem, **keys)[0]
    return np.column_stack([data.points, *([] if data.values is None else [data.values])]).tolist()


@given(
    values=st.lists(st.floats(-50, 50), min_size=1, max_size=5),
    style=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), (" ", "."), ("|", ".")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\n\n"]),
    title=st.sampled_from(["", "Density m along x, 2024\n", "# x and m\n\n", "sep=;\n"]),
    header=st.permutations(["X", "Value", "Größe"]),
    packed=st.booleans(),
)
def test_every_ordinary_way_to_save_a_table_gives_the_same_numbers(
    values, style, encoding, newline, title, header, packed
):
    delimiter, mark = style
    rows = [{"X": "0.25", "Value": repr(value), "Größe": "m"} for value in values]
    lines = [header, *([row[name].replace(".", mark) for name in header] for row in rows)]
    content = (title + newline.join(map(delimiter.join, lines))).encode(encoding)
    Path("d.csv").write_bytes(gzip.compress(content) if packed else content)
    columns = table.read_table(Path("d.csv"), Wanted([("x",), ("m", "value")])).columns
    assert columns["value"].tolist() == values and (columns["x"] == 0.25).all()


@pytest.mark.parametrize(
    "text",
    [
        "x (km),V [J/kg]\n0.1,2\n0.5,3\n",
        "x/m\tV/J\n0.1\t2\n0.5\t3\n",
        "x (km)   V (J)\n  0.1   2\n  0.5   3  \n",
        "# x V\n0.1\t2\n0.5\t3\n",
        "# x V\n0.1,2\n0.5,3\n",
        '"x" "V"\n"1" 0.1 2\n"2" 0.5 3\n',
        '"site" "x" "V"\n"a" "north gate" 0.1 2\n"b" "south gate" 0.5 3\n',
        '"","x","V"\n"1",0.1,2\n"2",0.5,3\n',
        "x,V\n0.1,2\n# a remark, with a comma\n0.5,3\n",
        'x,V\n"0,1","2"\n"0,5","3"\n',
        "x,V,,\n0.1,2,,\n,,,\n0.5,3,,\n",
        "x, V\n 0.1 , +2.\n .5 , 3e0\n",
        'x,V,note\n0.1,2,"two\nlines"\n0.5,3,\n',
    ],
)
def test_published_layouts_are_read_without_a_word(text):
    assert rows_of(text) == [[0.1, 2], [0.5, 3]] and not loaded(text)[1]


def test_a_lone_column_with_decimal_commas_is_one_column():
    assert rows_of("x\n0,25\n0,5\n", "agents") == [[0.25], [0.5]]


def test_a_cell_that_reads_like_a_header_drops_no_row():
    assert rows_of("x,axis\n0.1,x\n0.2,x\n0.3,y\n", "agents") == [[0.1], [0.2], [0.3]]


def test_rows_that_lack_a_value_are_skipped_and_counted():
    data, (warning,) = loaded("x,V\n0.1,2\n\n0.2,NA\n0.3,\n,4\nNaN,n/a\n0.4\n0.5,−3\n")
    assert data.values.tolist() == [2, -3] and data.rows.tolist() == [2, 9]
    assert "5 of 7 rows lack a value and are skipped, first row 4" in warning


def test_a_row_of_units_is_told():
    data, (warning,) = loaded("x,V\nkm,1/m^2\n0.1,2\n")
    assert data.values.tolist() == [2] and "row 2 is taken as a row of units" in warning


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,density\n0.1,1\n", "row 1: no column 'V' or 'value' among x, density; .*columns: {V: NAME}"),
        ("0.1,1\n", r"row 1: the table has no header; .*columns: {x: 1, V: 2}"),
        ("x,V\n0.1,1\n\n0.2,high\n", "row 4, column 'V': 'high' is not a plain number"),
        ("x,V\n0.1,1\n0.2,True\n", "row 3, column 'V': 'True'"),
        ("x,V\n0.1,nan\n", "no row has a value"),
        ("x,V\n0.1,1e999\n", "row 2, column 'V': the number is too large"),
        ("x;V\n0;1,234\n", "row 2, column 'V': '1,234' is ambiguous"),
        ("x;V\n0,5;1,2\n0,6;1.250\n", "row 3, column 'V': .*mixes"),
        ("x,V\n0,5,1,2\n", "row 2: 4 cells"),
        ("x,V\n0,5,1\n1,0,1\n", "row 2: 3 cells"),
        ("x V n\n0.1 1 1\n0.2 2\n", "row 3: 2 cells .*write NA"),
        ('x,V\n0.1,1\n"0.2,1\n', "quotation marks"),
        ("x,V,v\n0.1,1,2\n", "twice"),
        ("x,V,value\n0.1,1,2\n", "both the columns"),
        ("x,V,std\n0.1,1,0\n", "row 2, column 'std'"),
        ("x,V\n0.1,1\n0.2,-999\n", "row 3, column 'V': -999 looks like a marker"),
        ("x,V\n0.1,1\n0.2,9.97e36\n", "row 3, column 'V': .* looks like a marker"),
        ("x_min,V\n0.1,1\n", "x_max"),
        ("x_min,x_max,V\n0.2,0.1,1\n", "swap them"),
        ("x,V\n", "no rows"),
        (b"\x1f\x8bnot gzip", "damaged gzip"),
        (b"PK\x03\x04not a zip", "not a readable spreadsheet"),
        (b"\x89HDF\r\n\x1a\n" + bytes(99), "not a readable NetCDF"),
    ],
)
def test_a_faulty_table_names_its_row_and_column(text, message):
    with pytest.raises(InputError, match=f"d.csv: .*{message}"):
        loaded(text)


@pytest.mark.parametrize("pack", [bytes, gzip.compress], ids=["plain", "gzip"])
def test_a_table_beyond_the_limit_is_refused(pack, monkeypatch):
    monkeypatch.setattr(table, "MAX_BYTES", 2**20)
    with pytest.raises(InputError, match="limit of 1 MB"):
        loaded(pack(b"x,V\n" + b"0.5,1\n" * 200_000))


def test_columns_are_found_by_name_or_by_number_and_scaled():
    keys = {"columns": {"x": "lon", "y": "x", "value": "h (m)"}, "scale": {"x": "1/100", "V": 2}}
    assert rows_of("x,lon,h (m),V\n0.5,25,3,9\n", problem=PLANE, **keys) == [[0.25, 0.5, 6]]
    assert rows_of("A title, 2024\na 3 0.5\nb 4 0.25\n", columns={"x": 3, "V": 2}) == [[0.5, 3], [0.25, 4]]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"columns": {"x": "lat"}}, "no column 'lat' among x, V; correct columns"),
        ({"columns": {"x": 1, "V": 3}}, "no column '3'"),
        ({"columns": {"x": "V", "V": "V"}}, "cannot be both"),
        ({"columns": {"xx": "V"}}, "columns.xx: is no column of V; did you mean 'x'"),
        ({"scale": {"y": 2}}, "scale.y: is nothing to convert"),
        ({"scale": {"x": 0}}, "scale.x: must be positive"),
        ({"values": "counts"}, "values: is only for m"),
        ({"matrix": ["x", "y"]}, "matrix: must name each axis once"),
    ],
)
def test_keys_that_do_not_fit_the_table_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        loaded("x,V\n0.1,1\n", **keys)


@pytest.mark.parametrize(("column", "name"), [("t", "V"), ("y", "V"), ("count", "V"), ("sigma", "V"), ("t", "agents")])
def test_a_column_that_looks_meaningful_and_is_not_used_is_told(column, name):
    assert "is not used" in loaded(f"x,V,{column}\n0.1,1,2\n", name)[1][0]


@pytest.mark.parametrize(
    "times",
    [
        ("2020-01-31 10:00:00", "2020-01-31 10:00:30"),
        ("2020-01-31T10:00:00Z", "2020-01-31T11:00:30+01:00"),
        ("31.01.2020 23:59:45", "01.02.2020 00:00:15"),
        ("1/31/2020 11:59:45 PM", "2/1/2020 12:00:15 AM"),
        ("31-Jan-2020 10:00:00", "31-Jan-2020 10:00:30"),
        ("9:59:45", "10:00:15"),
    ],
    ids=lambda times: times[0],
)
def test_dates_are_seconds_since_the_earliest(times):
    text = "x,timestamp\n0.1,{1}\n0.2,{0}\n".format(*times)
    assert rows_of(text, "agents", TIMED, scale={"t": "1/60"}) == [[0.5, 0.1], [0, 0.2]]


def test_dates_that_read_two_ways_are_refused():
    with pytest.raises(InputError, match="row 2, column 't': '01/02/2020' is ambiguous"):
        loaded("t,x\n01/02/2020,0.1\n01/03/2020,0.2\n", "agents", TIMED)


def test_all_files_count_from_the_same_date():
    Path("a.csv").write_text("t,x\n2020-01-01 00:00:01,0.1\n")
    Path("b.csv").write_text("t,x,u\n2020-01-01 00:00:00,0.1,1\n")
    spec = make_spec(TIMED | UNKNOWN, observations={"agents": {"file": "a.csv"}, "u": {"file": "b.csv"}})
    assert spec.measured["agents"].points[0, 0] == 1


def test_points_wrap_around_a_periodic_axis_but_not_in_time():
    data, warnings = loaded("x,V\n1.25,1\n")
    assert data.points[0, 0] == 0.25 and "wrap" in warnings[0]
    with pytest.raises(InputError, match="row 2, column 't': 1.5 is outside the time interval"):
        loaded("t,x,m\n1.5,0.5,1\n", "m", TIMED)


def test_boxes_are_read_from_their_ends():
    data, _ = loaded("x_min,x_max,V\n0.2,0.3,1\n")
    np.testing.assert_allclose([data.points[0, 0], data.widths[0, 0]], [0.25, 0.1])


def test_a_workbook_is_read_from_the_sheet_that_has_the_columns():
    book = openpyxl.Workbook()
    book.active.append(["About these data"])
    sheet, noon = book.create_sheet("data"), datetime.datetime(2020, 1, 1, 12)
    for row in (["Survey"], [], ["t", "x"], [noon, 0.1], [noon, None], [noon + datetime.timedelta(seconds=1), 1]):
        sheet.append(row)
    book.save("d.csv")
    data, warnings = loaded(None, "agents", TIMED | {"boundary": "reflecting"})
    assert data.points.tolist() == [[0, 0.1], [1, 1]] and data.rows.tolist() == [4, 6]
    assert "only the sheet 'data' is read" in warnings[0]


GRID = [[0.25, 0.1, 1], [0.25, 0.5, 2], [0.25, 0.9, 3], [0.75, 0.1, 4], [0.75, 0.5, 5], [0.75, 0.9, 6]]


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_netcdf_is_read_with_its_fill_values_and_packing(engine):
    values = np.array([[1, 4], [2, 5], [3, np.nan]])
    dataset = xarray.Dataset({"cost": (("lat", "lon"), values)}, {"lon": [0.25, 0.75], "lat": [0.1, 0.5, 0.9]})
    dataset.to_netcdf("d.csv", engine=engine, encoding={"cost": {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -7}})
    assert sorted(rows_of(None, problem=PLANE, columns={"x": "lon", "y": "lat", "V": "cost"})) == GRID[:-1]


def test_plain_hdf5_needs_an_orientation_only_if_its_shape_gives_none():
    def write(**datasets):
        with h5py.File("d.csv", "w") as file:
            file.update(datasets)

    write(x=[0.25, 0.75], y=[0.1, 0.5, 0.9], V=[[1, 4], [2, 5], [3, 6]])
    assert sorted(rows_of(None, problem=PLANE)) == GRID
    write(x=[0.25, 0.75], y=[0.1, 0.5], V=[[1, 4], [2, 5]])
    with pytest.raises(InputError, match=r"which axis; .*matrix: \[x, y\]"):
        loaded(None, problem=PLANE)
    assert sorted(rows_of(None, problem=PLANE, matrix=["y", "x"])) == GRID[:2] + GRID[3:5]


def test_a_bare_matrix_fills_the_domain_in_the_orientation_that_is_given():
    data, _ = loaded("1 2\n3 4\n", problem=PLANE, matrix=["-y", "x"])
    assert (
        data.points.tolist() == [[0.25, 0.75], [0.75, 0.75], [0.25, 0.25], [0.75, 0.25]] and (data.widths == 0.5).all()
    )
    assert data.values.tolist() == [1, 2, 3, 4]
