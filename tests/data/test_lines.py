"""Each line of a text table is read, or is counted in a message."""

from pathlib import Path

import pytest

from gppi_cli.data.columns import Wanted
from gppi_cli.data.table import read_table
from gppi_cli.errors import InputError


def read(text, **keys):
    Path("d.csv").write_text(text)
    table = read_table(Path("d.csv"), Wanted([("x",), ("m",)], ["id"], **keys))
    return table.rows.tolist(), " ".join(table.notes)


@pytest.mark.parametrize(
    ("text", "rows", "note"),
    [
        ("id,x,m\nA,0,1\n#3,1,1\n#4,2,1\n", [2, 3, 4], "2 row(s) have an id that starts with #"),
        ('id x m\nA 0 1\n"#3" 1 1\n', [2, 3], "1 row(s) have an id that starts with #"),
        ("id,x,m\n#3,1,1\n#4,2,1\n", [2, 3], ""),
        ("colour,x,m\n#ff0000,1,1\n#00ff00,2,1\n", [2, 3], ""),
        ("id,x,m\nA,0,1\n#A,1,1\n# B,2,1\n", [2], "2 row(s) start with #, and are left out as comments, first row 3"),
        ("x,m\n0.1,2\n# a remark, with a comma\n#0.3,9\n0.5,3\n", [2, 5], "1 row(s) start with #"),
        ("x m\n0.1 2\n# 0.3 9\n", [2], "1 row(s) start with #"),
        ("x,m\n#DIV/0!,2\n0.1,2\n#REF!,#REF!\n", [3], "2 of 3 rows lack a value"),
        ("x,m\n0.1,2\n#WERT!,#WERT!\n", [2], "1 row(s) start with #"),
        ('x,m,note\n0,1,ok\n1,1,"\n2,1,ok\n3,1,"\n4,1,"\n', [2, 3, 4, 5, 6], ""),
        ('note;x;m\n";0;1\n";1;1\nok;2;1\n', [2, 3, 4], ""),
        ('a,b,x,m\nu,v,0,1\n",",1,1\n', [2, 3], ""),
        ('x,m,note\n0,1,5" pipe\n1,1,"so it goes\n2,1,ok\n', [2, 3, 4], ""),
        ('x,m,note\n0,1,"two\n# more\nlines"\n1,1,\n', [2, 5], ""),
        ('note,x,m\n"two\nlines",0,1\nok,1,1\n', [2, 4], ""),
        ('x,m,note\n0,1,"see\n1,1,too"\n2,1,\n', [2, 4], "1 line(s) below row 2 look like rows"),
        ('x,m\n0,1\n# a 5" pipe\n1,1\n', [2, 4], ""),
        ('"x\n(km)",m\n0,1\n', [3], ""),
        ("0.5,1\nx,m\n0,1\n", [3], "1 line(s) above the table look like rows"),
    ],
)
def test_lines_are_read_or_counted(text, rows, note):
    found, notes = read(text)
    assert found == rows and note in notes and bool(notes) == bool(note)


def test_a_first_row_unlike_the_others_is_counted():
    rows, notes = read("0.1,high\n0.2,1\n0.3,1\n", renamed={"x": 1, "m": 2})
    assert rows == [2, 3] and "first row 1" in notes


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('id,x,m\nA,0,1\n",1,1\n",2,1\n', "row 3: write its values in full"),
        ("id,x,m\nA,0,1\n〃,1,1\n", "row 3, column 'id': holds a ditto mark"),
        ("x,m\nkm,kg\n0,1\nhigh,low\n1,1\n", "row 4, column 'x'"),
        ('x,m,a,b\n0,1,5","c\n1,1,5",c"\n2,1,,\n', "1 line.* swallowed"),
    ],
)
def test_a_line_that_cannot_be_read_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_ditto_mark_between_spaces_hides_no_missing_column():
    with pytest.raises(InputError, match="no column 'm'"):
        read('x note\n0 a\n1 "\n')
