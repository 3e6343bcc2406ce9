"""What the text of a cell means: a number, a date, or no value."""

import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from gppi_cli.errors import InputError
from gppi_cli.numerics.axes import Array

NUMBER = re.compile(r"[-+−]?([0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)([eE][-+−]?[0-9]+)?")
DATE = re.compile(r"[0-9]{1,4}[-/. ]([0-9]{1,2}|[A-Za-z]{3,9})[-/. ][0-9]{2,4}.*|[0-9]{1,2}:[0-9]{2}.*")
_THOUSANDS = re.compile(r"[-+−]?[1-9][0-9]{0,2}[.,][0-9]{3}")
# What R, pandas, spreadsheets, databases, Stata and people write for a missing value.
_WORDS = ("NA", "N/A", "n/a", "na", "NaN", "nan", "NAN", "-nan", "<NA>", "NaT", "#N/A", "NULL", "null", "None")
_SIGNS = ("\\N", ".", "-", "--", "–", "—", "?")
_SHEET_ERRORS = ("#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!", "#SPILL!", "#CALC!")
MISSING = ("", *_WORDS, *_SIGNS, *_SHEET_ERRORS)

# Makes the error for a cell, from its column, its position among the records, and what is wrong with it.
Fault = Callable[[str, int, str], InputError]


def is_value(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or DATE.fullmatch(cell))


def decimal_mark(chunks: Iterable[Any], delimiter: str, fault: Fault) -> str:
    """The mark that the first telling cell has. `chunks` are data frames of text."""
    doubtful = None
    for chunk in chunks:
        for index, *cells in chunk.itertuples(name=None):
            for column, cell in zip(chunk.columns, map(str.strip, map(str, cells)), strict=True):
                mark = "," if "," in cell else "." if "." in cell else None
                if mark and NUMBER.fullmatch(cell):
                    if not _THOUSANDS.fullmatch(cell):
                        return mark
                    if mark == "," or delimiter == ";":
                        doubtful = doubtful or (column, index, cell)
    if doubtful:
        column, index, cell = doubtful
        remedy = "save the table with commas between cells and decimal points"
        raise fault(column, index, f"'{cell}' is ambiguous: its mark may be decimal or for thousands; {remedy}")
    return "."


def numbers(cells: Any, mark: str, fault: Fault) -> Array:
    """A pandas series as floats. Most come parsed already, and the others are tidied or found faulty here."""
    if cells.dtype.kind in "fiu":
        values = cells.to_numpy(dtype=float, na_value=np.nan)
    else:
        text = present(cells).str.replace("−", "-")
        is_number = text.str.fullmatch(NUMBER)
        is_mixed = text.str.contains("," if mark == "." else ".", regex=False)
        if (is_faulty := ~is_number | is_mixed).any():
            index = text.index[is_faulty][0]
            if is_number[index]:
                reason = "is ambiguous: the table mixes decimal marks; use one"
            else:
                reason = "is not a plain number; correct it or remove the row"
            raise fault(cells.name, index, f"'{text[index][:40]}' {reason}")
        values = text.str.replace(",", ".").map(float).reindex(cells.index).to_numpy(dtype=float)
    if np.isinf(values).any():
        raise fault(cells.name, cells.index[np.isinf(values)][0], "the number is too large")
    return values


def present(cells: Any) -> Any:
    """The text of those cells of a pandas series that are not missing."""
    text = cells.dropna().astype(str).str.strip()
    return text[~text.isin(MISSING)]
