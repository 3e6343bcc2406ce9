"""Makes configs/tracks_inverse.csv: simulated animals under a known cost, in the names and units of a field study."""

import io
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

import gppi_cli

TABLE = Path(__file__).resolve().parent.parent / "configs" / "tracks_inverse.csv"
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
ANIMALS, STEPS, HOURS_PER_STEP = 80, 500, 1 / 30


def main() -> None:
    with tempfile.TemporaryDirectory() as out:
        path = gppi_cli.solve(gppi_cli.load_spec({"problem": PROBLEM}), out=out).path
        words = ["simulate", path, "--agents", ANIMALS, "--steps", STEPS, "--dt", HOURS_PER_STEP]
        printed = subprocess.run(
            [sys.executable, "-m", "gppi_cli", *map(str, words)], stdout=subprocess.PIPE, check=True
        )
    tracks = pd.read_csv(io.BytesIO(printed.stdout)).sort_values(["id", "t"])
    table = {"animal": tracks.id, "minutes": 60 * tracks.t, "east": 1000 * tracks.x, "north": 1000 * tracks.y}
    pd.DataFrame(table).round().astype(int).to_csv(TABLE, index=False)


if __name__ == "__main__":
    main()
