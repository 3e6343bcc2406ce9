from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gppi_cli.data.measured import read_measured
from gppi_cli.errors import InputError
from gppi_cli.model.domain import Axis

RING, TIME = Axis("x", 0, 1, True), Axis("t", 0, 1, False)


def measured(text, encoding="utf-8", axes=(RING,), name="m", warnings=None):
    Path("d.csv").write_bytes(text.encode(encoding))
    return read_measured(Path("d.csv"), name, axes, [] if warnings is None else warnings)


@given(
    values=st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=5),
    style=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), (" ", "."), ("|", ".")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\n\n"]),
    title=st.sampled_from(["", "Density m along x, 2024\n", "# x and m\n\n", "sep=;\n"]),
    header=st.permutations(["X", "Value", "Größe"]),
)
def test_every_ordinary_way_to_save_a_table_gives_the_same_numbers(values, style, encoding, newline, title, header):
    delimiter, mark = style
    rows = [{"X": "0.25", "Value": repr(value), "Größe": "m"} for value in values]
    lines = [header, *([row[name].replace(".", mark) for name in header] for row in rows)]
    data = measured(title + newline.join(map(delimiter.join, lines)), encoding)
    assert data.values.tolist() == values and (data.points == 0.25).all()


def test_a_lone_column_with_decimal_commas_is_one_column():
    assert measured("x\n0,25\n0,5\n", name="agents").points.ravel().tolist() == [0.25, 0.5]


def test_a_cell_that_reads_like_a_header_drops_no_row():
    assert measured("x,axis\n0.1,x\n0.2,x\n0.3,y\n", name="agents").points.ravel().tolist() == [0.1, 0.2, 0.3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,density\n0.1,1\n", "row 1: no column 'm' or 'value'"),
        ("x,m\n0.1,1\n\n0.2,n/a\n", "row 4, column 'm': 'n/a'"),
        ("x,m\n0.1,nan\n", "row 2, column 'm'"),
        ("x,m\n0.1,1\n0.2\n", "row 3, column 'm': the cell is empty"),
        ("x;m\n0;1,234\n", "row 2, column 'm': '1,234' is ambiguous"),
        ("x;m\n0,5;1,2\n0,6;1.250\n", "row 3, column 'm': .*mixes"),
        ("x,m\n0,5,1,2\n", "row 2: 4 cells"),
        ("x,m,M\n0.1,1,2\n", "twice"),
        ("x,m,std\n0.1,1,0\n", "row 2, column 'std'"),
        ("x_min,m\n0.1,1\n", "x_max"),
        ("x,m\n", "no rows"),
    ],
)
def test_a_faulty_table_names_its_row_and_column(text, message):
    with pytest.raises(InputError, match=f"d.csv: .*{message}"):
        measured(text)


def test_points_wrap_around_a_periodic_axis_but_not_in_time():
    warnings = []
    assert measured("x,m\n1.25,1\n", warnings=warnings).points[0, 0] == 0.25 and "wrap" in warnings[0]
    with pytest.raises(InputError, match="row 2, column 't': 1.5 is outside the time interval"):
        measured("t,x,m\n1.5,0.5,1\n", axes=(TIME, RING))


def test_boxes_are_read_from_their_ends():
    data = measured("x_min,x_max,m\n0.2,0.3,1\n")
    np.testing.assert_allclose([data.points[0, 0], data.widths[0, 0]], [0.25, 0.1])
