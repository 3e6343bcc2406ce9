"""GPX, as GPS receivers and watches write it."""

import re
from typing import Any

from gppi_cli.data.columns import Columns, Wanted
from gppi_cli.data.frames import from_frame
from gppi_cli.errors import InputError

# The root element lies within this many bytes of the start.
_HEAD = 4096


def is_gpx(text: bytes) -> bool:
    return text[:_HEAD].lstrip().startswith(b"<") and bool(re.search(rb"<gpx[\s>]", text[:_HEAD]))


def read_gpx(source: str, text: bytes, wanted: Wanted) -> Columns:
    """A row for each point of its tracks, with an id for each segment; or else for each of its other points."""
    import gpxpy
    import pandas as pd

    try:
        gpx = gpxpy.parse(text.decode().lstrip())
    except (gpxpy.gpx.GPXException, ValueError) as error:
        raise InputError(f"{source}: not a readable GPX file ({str(error)[:100]})") from None
    segments = [(track.name, segment.points) for track in gpx.tracks for segment in track.segments]
    rows = [_row(point, name) | {"id": i} for i, (name, points) in enumerate(segments) for point in points]
    others = [_row(point, point.name) for point in gpx.waypoints]
    others += [_row(point, route.name) for route in gpx.routes for point in route.points]
    if not rows and not others:
        raise InputError(f"{source}: holds no points")
    found = from_frame(source, pd.DataFrame(rows or others).dropna(axis="columns", how="all"), wanted)
    if rows and others:
        found.notes.append(f"its tracks are read, and not its {len(others):,} waypoint(s) and point(s) of routes")
    return found


def _row(point: Any, name: str | None) -> dict[str, Any]:
    time = point.time and point.time.isoformat()
    return {"lon": point.longitude, "lat": point.latitude, "ele": point.elevation, "time": time, "name": name}
