"""Makes the tables of the examples `tracks_inverse` and `collars`: simulated animals under a known cost."""

import io
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from pyproj import Proj

import gppi_cli

CONFIGS = Path(__file__).resolve().parent.parent / "configs"
# A meadow in the north-east draws the animals, and a farm in the south-west keeps them off.
COST = "0.4 * exp(-((x - 0.5)^2 + (y - 0.3)^2) / 0.1) - 0.4 * exp(-((x - 1.4)^2 + (y - 0.6)^2) / 0.15)"
PROBLEM = {
    "kind": "stationary_mfg",
    "domain": {"x": [0, 2], "y": [0, 1]},
    "boundary": "reflecting",
    "viscosity": 0.05,
    "coupling": "0.3 * m",
    "cost": COST,
}
# The south-western corner of the field, which is no real one, and the first fix.
CORNER, START = (11.25, 48.1), pd.Timestamp("2024-05-06 04:00")
# A collar's error in km; and the shares of its attempts that give no fix, and a wild one which the owner has flagged.
ERROR, FAILED, WILD = 0.015, 0.02, 0.003


def simulated(animals: int, steps: int, hours_per_step: float) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as out:
        path = gppi_cli.solve(gppi_cli.load_spec({"problem": PROBLEM}), out=out).path
        words = ["simulate", path, "--agents", animals, "--steps", steps, "--dt", hours_per_step]
        printed = subprocess.run(
            [sys.executable, "-m", "gppi_cli", *map(str, words)], stdout=subprocess.PIPE, check=True
        )
    return pd.read_csv(io.BytesIO(printed.stdout)).sort_values(["id", "t"])


def plain_table() -> None:
    """Exact positions, in the names and units of a field study."""
    tracks = simulated(80, 500, 1 / 30)
    table = {"animal": tracks.id, "minutes": 60 * tracks.t, "east": 1000 * tracks.x, "north": 1000 * tracks.y}
    pd.DataFrame(table).round().astype(int).to_csv(CONFIGS / "tracks_inverse.csv", index=False)


def collars() -> None:
    """Fixes with their faults, in a file shaped as Movebank's are."""
    tracks, random = simulated(50, 400, 1 / 12), np.random.default_rng(0)
    is_wild, has_failed = (random.random(len(tracks)) < share for share in (WILD, FAILED))
    places = tracks[["x", "y"]].to_numpy() + np.where(is_wild, 0.5, ERROR)[:, None] * random.normal(
        size=(len(tracks), 2)
    )
    places[has_failed] = np.nan
    projection = Proj(proj="aeqd", lon_0=CORNER[0], lat_0=CORNER[1], ellps="WGS84", units="km")
    longitudes, latitudes = np.where(has_failed, np.nan, projection(*places.T, inverse=True))
    table = {
        "event-id": np.arange(1, len(tracks) + 1),
        "visible": np.where(is_wild, "false", "true"),
        "timestamp": (START + pd.to_timedelta(tracks.t, "h")).dt.round("s").dt.strftime("%Y-%m-%d %H:%M:%S.000"),
        "location-long": longitudes,
        "location-lat": latitudes,
        "sensor-type": "gps",
        "individual-local-identifier": [f"A{number:02}" for number in tracks.id],
        "study-name": "Simulated herd",
    }
    pd.DataFrame(table).to_csv(
        CONFIGS / "collars.csv.gz", index=False, float_format="%.5f", compression={"method": "gzip", "mtime": 0}
    )


if __name__ == "__main__":
    plain_table()
    collars()
