"""Files as instruments, programs and archives write them."""

import gzip
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray

from gppi_cli.data import table
from gppi_cli.data.columns import Wanted
from gppi_cli.errors import InputError
from gppi_cli.numerics.axes import Axis

SQUARE = (Axis("x", 0, 1, False), Axis("y", 0, 1, False))


def read(names="x m", content=None, **keys):
    if content is not None:
        Path("d").write_text(content)
    return table.read_table(Path("d"), Wanted([(name,) for name in names.split()], ["id"], **keys), SQUARE)


def test_plumed_is_read_by_its_fields_across_restarts():
    header = "#! FIELDS time p.x ene\n#! SET min_p.x -pi\n"
    text = f"{header} 0 0.1 5\n 1 0.2 5\n{header} 1 0.2 5\n 2 0.3 5\n{header} 0 0.4 5\n"
    found = read("t x", text, renamed={"x": "p.x"}, tracked=True)
    assert found.columns["x"].tolist() == [0.1, 0.2, 0.3, 0.4] and found.columns["id"].tolist() == [0, 0, 0, 1]
    assert "1 frame(s) repeat" in found.notes[0] and "first on row 11" in found.notes[1]
    with pytest.raises(InputError, match="row 4: the run restarts with other FIELDS"):
        read("t ene", f"{header} 0 0.1 5\n#! FIELDS time ene p.x\n 1 5 0.2\n")


@pytest.mark.parametrize("renamed", [{}, {"x": "POSITION_X"}, {"id": "TRACK_ID", "t": "POSITION_T", "x": "POSITION_X"}])
def test_trackmate_is_read_by_any_of_its_names(renamed):
    text = "LABEL,ID,TRACK_ID,POSITION_X,POSITION_T\n" + "Label,Spot ID,Track ID,X,T\n" * 2 + ",,,(micron),(sec)\n"
    found = read("t x", text + "ID1,1,0,0.1,0\nID2,2,0,0.2,1\n", renamed=renamed)
    assert found.columns["x"].tolist() == [0.1, 0.2] and found.columns["id"].tolist() == [0, 0]


def test_gpx_has_a_track_for_each_segment():
    point = '<trkpt lat="60" lon="{}"><time>2020-01-01T00:00:{}</time></trkpt>'.format
    segments = f"<trkseg>{point(11, '00Z')}{point(12, '01.5Z')}</trkseg><trkseg>{point(13, '09Z')}</trkseg>"
    text = f'<?xml version="1.0"?>\n<gpx version="1.1"><wpt lat="1" lon="2"/><trk>{segments}</trk></gpx>'
    found = read("t x y", text, degrees=("x", "y"))
    assert found.columns["x"].tolist() == [11, 12, 13] and found.columns["id"].tolist() == [0, 0, 1]
    assert np.diff(found.columns["t"]).tolist() == [1.5, 7.5] and "not its 1 waypoint" in found.notes[0]
    for faulty, message in ((text[:-9], "not a readable GPX"), ("<gpx></gpx>", "no points")):
        with pytest.raises(InputError, match=message):
            read("t x y", faulty)


def test_parquet_is_read_with_its_index_and_its_dates(monkeypatch):
    times = pd.date_range("2020-01-01", periods=3, freq="1500ms", tz="Asia/Tokyo", name="time")
    pd.DataFrame({"x": [0.1, 0.2, 0.3], "id": list("aab"), "other": [[1], [], [2]]}, times).to_parquet("d")
    found = read("t x", rows={"id": ["a"]})
    assert found.columns["x"].tolist() == [0.1, 0.2] and np.diff(found.columns["t"]) == 1.5
    assert found.unused == ["other"]
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match="extra 'parquet'"):
        read("t x")


def test_parquet_that_is_damaged_or_vast_is_refused(monkeypatch):
    monkeypatch.setattr(table, "MAX_BYTES", 2**20)
    pd.DataFrame({"x": np.zeros(200_000)}).to_parquet("d")
    with pytest.raises(InputError, match="more than the limit"):
        read("x")
    with pytest.raises(InputError, match="not a readable Parquet"):
        read("x", "PAR1\0\0")


def write_zip(members):
    with zipfile.ZipFile("d", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_zip_may_hold_one_table(pack, monkeypatch):
    write_zip({"a/": "", "a/d.csv": pack(b"x,m\n0.1,2\n"), "__MACOSX/a/._d.csv": "?", "a/README.txt": "x,m"})
    assert read().columns["m"] == 2
    monkeypatch.setattr(table, "MAX_BYTES", 2**20)
    for members, message in (({"a": "", "b": ""}, r"2 files \(a, b\)"), ({"a": pack(bytes(2**21))}, "limit of 1 MB")):
        write_zip(members)
        with pytest.raises(InputError, match=message):
            read()


def write_book(hidden="", far="", **sheets):
    book = openpyxl.Workbook()
    for name, value in sheets.items():
        sheet = book.create_sheet(name)
        sheet.append(["x", "m"])
        sheet.append([0.1, value])
        sheet.sheet_state = "hidden" if name == hidden else "visible"
        if name == far:
            sheet["CQ1048576"] = "stray"
    book.save("d")


def test_a_hidden_sheet_is_never_read():
    write_book(hidden="old", old=1, new=2)
    assert read().columns["m"] == 2 and read().notes == ["only the sheet 'new' is read, of 2"]
    write_book(hidden="old", old=1)
    with pytest.raises(InputError, match="Hidden sheets are not read: old"):
        read()


def test_a_faulty_cell_does_not_hand_over_to_the_next_sheet():
    write_book(first="high", second=2)
    with pytest.raises(InputError, match="sheet 'first': row 2"):
        read()


def test_a_far_cell_is_named_unless_its_sheet_is_not_used():
    write_book(far="b", a=1, b=2)
    assert read().columns["m"] == 1
    write_book(far="a", a=1)
    with pytest.raises(InputError, match="sheet 'a': .*CQ1048576"):
        read()


def test_a_far_cell_of_an_ods_file_is_named():
    spaces = " ".join(f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("table", "office"))
    cells = '<table:table-cell table:number-columns-repeated="26"/><table:table-cell office:value-type="float"/>'
    rows = f'<table:table-row table:number-rows-repeated="999999"/><table:table-row>{cells}</table:table-row>'
    write_zip({"mimetype": "", "content.xml": f'<a {spaces}><table:table table:name="a">{rows}</table:table></a>'})
    with pytest.raises(InputError, match="AA1000000"):
        read()


def write_netcdf(**variables):
    xarray.Dataset(variables).to_netcdf("d", engine="h5netcdf")


@pytest.mark.parametrize(
    ("stored", "attributes"),
    [
        ([-1.0, 2.0, 9.0], {"valid_range": [0.0, 3.0]}),
        ([-1.0, 2.0, 9.0], {"valid_min": 0, "valid_max": 2}),
        ([-10, 20, 90], {"valid_range": [0, 30], "scale_factor": 0.1}),
        ([-10, 20, 90], {"valid_range": [0.0, 3.0], "scale_factor": 0.1}),
    ],
)
def test_values_outside_the_valid_range_are_missing(stored, attributes):
    write_netcdf(x=("x", [0.1, 0.2, 0.3]), m=("x", stored, attributes))
    assert read().columns["m"].tolist() == [2] and "2 of 3 rows lack a value" in read().notes[0]


@pytest.mark.parametrize(
    ("since", "calendar"),
    [("2000-01-01", "standard"), ("1-1-1", "standard"), ("0001-01-01", "noleap"), ("2000-02-30", "360_day")],
)
def test_times_of_any_calendar_are_seconds_and_say_so(since, calendar):
    stamp = ((), 1.0, {"units": "months since 2000-01-01", "calendar": "noleap"})
    times = ("t", [5, 6.5], {"units": f"days since {since}", "calendar": calendar})
    write_netcdf(t=times, m=("t", [1, 2]), stamp=stamp)
    found = read("t m")
    assert np.diff(found.columns["t"]) == 1.5 * 86400 and found.dated == {"t"} and "is shifted" in found.notes[0]
    with pytest.raises(InputError, match="no fixed length"):
        read("t m", renamed={"t": "stamp"})


@pytest.mark.parametrize("renamed", [{}, {"x": "lon", "y": "lat"}])
def test_matrix_may_not_contradict_named_dimensions(renamed):
    x, y = renamed.values() or "xy"
    write_netcdf(value=((x, y), [[1, 1], [9, 9]]), **{name: (name, [0.1, 0.9]) for name in renamed.values()})
    with pytest.raises(InputError, match=r"names its dimensions \[x, y\], but matrix says \[y, x\]"):
        read("x y value", renamed=renamed, matrix=["y", "x"])
    assert read("x y value", renamed=renamed, matrix=["x", "y"]).columns["value"].tolist() == [1, 1, 9, 9]


def test_rows_picks_a_slice_of_a_grid():
    write_netcdf(x=("x", [0.1, 0.2]), run=("run", ["a", "b"]), m=(("run", "x"), [[1, 2], [3, 4]]))
    found = read(rows={"run": ["b"]})
    assert found.columns["m"].tolist() == [3, 4] and not found.notes
