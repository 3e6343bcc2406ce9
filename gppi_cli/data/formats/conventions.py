"""What the attributes of a NetCDF variable say of its values, by the CF conventions."""

import re
from typing import Any

import numpy as np

from gppi_cli.errors import InputError
from gppi_cli.numerics.axes import Array

_SINCE = re.compile(
    r"\s*([a-z]+?)s?\s+since\s+([0-9]+)-([0-9]+)-([0-9]+)(?:[ T]([0-9]+):([0-9]+)(?::([0-9.]+))?)?", re.I
)
_DAY = 86400.0
_SECONDS = {"second": 1.0, "minute": 60.0, "hour": 3600.0, "day": _DAY}
# The days of each month in the calendars of climate models, whose years are all alike.
_NO_LEAP, _ALL_LEAP = ([31, february, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31] for february in (28, 29))
_MONTHS = {"noleap": _NO_LEAP, "365_day": _NO_LEAP, "all_leap": _ALL_LEAP, "366_day": _ALL_LEAP, "360_day": [30] * 12}


def is_dated(variable: Any) -> bool:
    return " since " in str(variable.attrs.get("units", ""))


def decoded(source: str, name: str, stored: Any) -> Any:
    """An xarray variable as it is `stored`, unpacked. Invalid values are NaN, and dates are seconds since 1970."""
    variable = _by_xarray(stored, decode_times=False)
    if variable.dtype.kind not in "fiu":
        return variable
    is_invalid = _is_invalid(stored, variable.values)
    if is_dated(stored):
        valid = variable.copy(data=np.where(is_invalid, np.nan, variable))
        variable = variable.copy(data=_seconds(source, name, valid))
    return variable.copy(data=np.where(is_invalid, np.nan, variable)) if is_invalid.any() else variable


def _by_xarray(variable: Any, **options: Any) -> Any:
    import xarray

    dataset = xarray.Dataset({" values": variable})
    return xarray.decode_cf(dataset, decode_timedelta=False, decode_coords=False, **options).variables[" values"]


def _is_invalid(stored: Any, unpacked: Array) -> Array:
    """The valid range is that of the stored numbers, unless it is given in floats for numbers stored as integers."""
    attributes = stored.attrs
    is_invalid = np.zeros(stored.shape, dtype=bool)
    ends = attributes.get("valid_range", (attributes.get("valid_min"), attributes.get("valid_max")))
    for end, is_beyond in zip(ends, (np.less, np.greater), strict=True):
        if end is None:
            continue
        end = np.asarray(end)
        values = stored.values
        if values.dtype.kind in "iu" and end.dtype.kind == "f":
            values = unpacked
        elif values.dtype.kind == "i" and attributes.get("_Unsigned") == "true":
            end, values = (part.astype(f"u{values.itemsize}") for part in (end, values))
        is_invalid |= is_beyond(values, end.astype(values.dtype) if values.dtype.kind == "f" else end)
    return is_invalid


def _seconds(source: str, name: str, variable: Any) -> Array:
    """Since 1970. xarray reads the real calendar, and the calendars of climate models are counted here."""
    units = str(variable.attrs["units"])
    calendar = str(variable.attrs.get("calendar", "standard")).lower()
    try:
        if calendar not in _MONTHS and (dates := _by_xarray(variable).values).dtype.kind == "M":
            return (dates - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    except (ValueError, OverflowError, ImportError):
        pass  # the date that it counts from is too early for NumPy, or its unit is none that xarray knows
    since = _SINCE.match(units)
    lengths = _SECONDS | ({"month": 30 * _DAY} if calendar == "360_day" else {})
    if not since or since[1].lower() not in lengths:
        raise InputError(f"{source}: '{name}' is in '{units}', which have no fixed length; save it in days")
    year, month, day, *clock = (float(part or 0) for part in since.groups()[1:])
    if months := _MONTHS.get(calendar):
        days = (year - 1970) * sum(months) + sum(months[: int(month) - 1]) + day - 1
    else:
        days = np.datetime64(f"{year:04.0f}-{month:02.0f}-{day:02.0f}").astype(float)
    return days * _DAY + np.dot(clock, [3600, 60, 1]) + lengths[since[1].lower()] * variable.values.astype(float)
