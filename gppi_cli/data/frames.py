"""Observations that are already in memory: a data frame, or a mapping of arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gppi_cli.data import cells, dates, labels
from gppi_cli.data.columns import LABELS, TIMES, Columns, Wanted
from gppi_cli.errors import InputError


def is_frame(value: Any) -> bool:
    return hasattr(value, "columns") or getattr(getattr(value, "dtype", None), "names", None) is not None


def is_column(value: Any) -> bool:
    return not isinstance(value, str | Mapping) and (isinstance(value, list | tuple) or np.ndim(value) > 0)


def as_frame(source: str, data: Any) -> Any:
    """A pandas copy. Arrays of any shapes that broadcast against each other give a row for each entry."""
    import pandas as pd

    try:
        if hasattr(data, "to_dataframe"):  # xarray
            data = data.to_dataframe().reset_index()
        elif hasattr(data, "to_dict") and hasattr(data, "columns") and not isinstance(data, pd.DataFrame):
            data = {name: np.asarray(data[name]) for name in data.columns}
        if isinstance(data, Mapping) and any(np.ndim(column) > 1 for column in data.values()):
            data = dict(zip(data, (part.ravel() for part in np.broadcast_arrays(*data.values())), strict=True))
        frame = pd.DataFrame(data, copy=True)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{source}: not a table ({error}); give a data frame, or arrays of one length by name"
        ) from None
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return (frame.reset_index(named) if named else frame).reset_index(drop=True)


def from_frame(source: str, frame: Any, wanted: Wanted) -> Columns:
    """Rows count from 1."""

    def fault(column: str, index: int, message: str) -> InputError:
        return InputError(f"{source}: row {index + 1}, column '{column}': {message}")

    header = [str(name) for name in frame.columns]
    positions = wanted.locate(header, source)
    picks = wanted.locate_picks(header, source)
    notes: list[str] = []
    if picks:
        frame = frame[labels.picked(source, {key: frame.iloc[:, i] for key, i in picks.items()}, wanted, notes)]
    unused = [name for i, name in enumerate(header) if i not in (*positions.values(), *picks.values())]
    found = Columns({}, frame.index.to_numpy() + 1, unused, notes=notes)
    ids: dict[str, int] = {}
    if LABELS in positions:
        found.values[LABELS] = labels.numbered(frame.iloc[:, positions.pop(LABELS)], ids, fault)
        notes += labels.lookalikes(list(ids))
    for name, position in positions.items():
        column = frame.iloc[:, position].rename(name)
        if name in TIMES and column.dtype.kind == "m":
            found.values[name] = column.dt.total_seconds().to_numpy(dtype=float)
        elif name in TIMES and any(cells.DATE.fullmatch(str(cell)) for cell in column.dropna().iloc[:1]):
            found.values[name] = dates.seconds(column, fault, wanted, found.values.get(LABELS), notes)
            found.dated.add(name)
        else:
            found.values[name] = cells.numbers(column, ".", fault)
    return found
