"""Dates and times of day as seconds, across the changes of a local clock."""

import re
from typing import Any

import numpy as np

from gppi_cli.data.cells import Fault, present
from gppi_cli.data.columns import Wanted
from gppi_cli.numerics.axes import Array

_ZONED = r":[0-9]{2}(?:[.,][0-9]+)?\s*(?:Z|[-+][0-9]{2}(?::?[0-9]{2})?)$"
_HOUR = 3600.0
# Clocks go back by an hour, nearly everywhere on a Sunday, and before this hour.
_SUNDAY = 6
_DAWN = 4
# Spreadsheets number the days from 1900. These are the years 1954 to 2064.
_SERIALS = (20_000, 60_000)


def seconds(cells: Any, fault: Fault, wanted: Wanted, ids: Array | None, notes: list[str]) -> Array:
    """A pandas series of dates, or of times of day, as seconds since 1970. `ids` has the agent of each cell.

    A date with no zone is in `wanted.timezone`, or else in UTC.
    """
    text = present(cells)
    if text.empty:
        return np.full(len(cells), np.nan)
    dates = _parsed(text, fault)
    agents = np.zeros(len(text)) if ids is None else ids[cells.index.isin(text.index)]
    if wanted.timezone:
        elapsed = _in_zone(text, dates, agents, wanted.timezone, fault, notes)
    else:
        elapsed = _since_1970(dates)
        _check_clock(text, dates, agents, wanted.tracked, fault, notes)
    return elapsed.reindex(cells.index).to_numpy(dtype=float)


def serial_notes(header: str, times: Array) -> list[str]:
    """A note if a column that is named for dates holds a spreadsheet's numbers for them."""
    times = times[~np.isnan(times)]
    is_serial = len(times) and _SERIALS[0] < times.min() and times.max() < _SERIALS[1]
    if not is_serial or not re.search("date|stamp", header.casefold()):
        return []
    return [f"the column '{header}' seems to hold a spreadsheet's day numbers, so t is in days, and not in seconds"]


def _parsed(text: Any, fault: Fault) -> Any:
    import pandas as pd

    readings = [pd.to_datetime(text, format=layout, utc=True, errors="coerce") for layout in _layouts(text.iloc[0])]
    best = max(readings, key=lambda dates: dates.notna().sum())
    if best.isna().any():
        index = text.index[best.isna()][0]
        raise fault(text.name, index, f"'{text[index][:40]}' is not a date like the others; write 2020-01-31 14:00:00")
    for other in readings:
        if other.notna().all() and (other != best).any():
            index = text.index[other != best][0]
            message = "is ambiguous: the day or the month may come first; write dates as 2020-01-31"
            raise fault(text.name, index, f"'{text[index]}' {message}")
    return best


def _since_1970(dates: Any) -> Any:
    import pandas as pd

    return (dates - pd.Timestamp(0, tz="UTC")).dt.total_seconds()


def _in_zone(text: Any, dates: Any, agents: Array, zone: str, fault: Fault, notes: list[str]) -> Any:
    """An hour comes twice when the clocks go back, and the order of an agent's rows tells which is meant."""
    import pandas as pd

    clock = dates.dt.tz_localize(None)
    is_zoned = text.str.contains(_ZONED)
    readings = [
        _since_1970(clock.dt.tz_localize(zone, ambiguous=np.full(len(text), is_summer), nonexistent="NaT"))
        for is_summer in (True, False)
    ]
    early, late = np.sort([reading.mask(is_zoned, _since_1970(dates)) for reading in readings], axis=0)
    if np.isnan(early).any():
        index = text.index[np.isnan(early)][0]
        message = f"is no time in {zone}, where the clocks went forward then; correct timezone"
        raise fault(text.name, index, f"'{text[index]}' {message}")
    elapsed = early.copy()
    is_twice = early != late
    days = clock.dt.normalize().to_numpy()
    for agent in np.unique(agents[is_twice & ~np.isnan(agents)]):
        own = np.flatnonzero(agents == agent)
        if early[own[0]] > late[own[-1]]:  # the newest comes first
            own = own[::-1]
        for day in np.unique(days[own[is_twice[own]]]):
            rows = own[is_twice[own] & (days[own] == day)]
            steps = np.diff(early[rows])
            turns = np.flatnonzero(steps < 0 if (steps < 0).any() else steps == 0)
            if len(turns) == 1:
                elapsed[rows[turns[0] + 1 :]] = late[rows[turns[0] + 1 :]]
            else:
                elapsed[rows] = np.nan
    if (is_open := np.isnan(elapsed)).any():
        notes.append(
            f"{is_open.sum():,} time(s) such as '{text[is_open].iloc[0]}' came twice in {zone}, and the order of the "
            "rows does not tell which is meant, so they count as missing"
        )
    return pd.Series(elapsed, index=text.index)


def _check_clock(text: Any, dates: Any, agents: Array, is_tracked: bool, fault: Fault, notes: list[str]) -> None:
    """Rows that are in order, but for a step back early on a Sunday, are in local time."""
    order = np.argsort(agents, kind="stable")
    times = _since_1970(dates).to_numpy()[order]
    is_same = np.diff(agents[order]) == 0
    steps = np.diff(times)
    is_back = is_same & (steps < 0)
    is_night = ((dates.dt.day_of_week == _SUNDAY) & (dates.dt.hour < _DAWN)).to_numpy()[order[1:]]
    if not is_back.any() or not (is_night & (steps >= -_HOUR))[is_back].all() or re.search(_ZONED, text.iloc[0]):
        return
    first = order[np.argmax(is_back) + 1]
    message = f"'{text.iloc[first]}' is earlier than the row before, as when the clocks go back; "
    message += "if the times are local, name their zone, as in timezone: Europe/Berlin"
    if is_tracked and np.sum((agents == agents[first]) & (dates == dates.iloc[first])) > 1:
        raise fault(text.name, text.index[first], message)
    notes.append(message)


def _layouts(example: str) -> list[str]:
    """The ways to read dates like this one. Those with points have the day first wherever they are used."""
    clock = _clock_layout(example)
    date = re.match(r"[0-9]{1,2}([-/. ])([0-9]{1,2}|[A-Za-z]{3,9})\1([0-9]{2,4})(,? ?)", example)
    if not date:
        return [clock] if re.match(r"[0-9]{1,2}:", example) else ["ISO8601"]
    year = "%Y" if len(date[3]) == 4 else "%y"
    month = "%m" if date[2].isdigit() else "%b" if len(date[2]) == 3 else "%B"
    orders = [("%d", month, year)]
    if date[1] != "." and month == "%m":
        orders.append((month, "%d", year))
    return [date[1].join(order) + date[4] + clock for order in orders]


def _clock_layout(example: str) -> str:
    """That of its time of day, if it has one."""
    found = re.search(r"[0-9]:[0-9]{2}(?P<second>:[0-9]{2}(?P<fraction>\.[0-9]+)?)?(?P<half> ?[AaPp][Mm])?", example)
    if not found:
        return ""
    layout = "%I:%M" if found["half"] else "%H:%M"
    if found["second"]:
        layout += ":%S.%f" if found["fraction"] else ":%S"
    if found["half"]:
        layout += " %p" if found["half"].startswith(" ") else "%p"
    return layout
