"""Writes configs/agents_inverse.csv: where simulated agents stand after following the optimal policy."""

import tempfile
from pathlib import Path

import numpy as np

import gppi_cli

CONFIG = Path(__file__).resolve().parent.parent / "configs" / "agents_inverse.yaml"
COST = "cos(2*pi*x) / 2 + x"
AGENTS, STEP, DURATION, VISCOSITY = 20_000, 1e-3, 10.0, 0.1


def main() -> None:
    spec = gppi_cli.load_spec(CONFIG, {"problem.cost": COST, "observations": None})
    with tempfile.TemporaryDirectory() as folder:
        fields = gppi_cli.solve(spec, out=folder).fields
    random = np.random.default_rng(0)
    x = random.random(AGENTS)
    for _ in range(round(DURATION / STEP)):
        x += STEP * np.interp(x, fields["x"], fields["q"]) + random.normal(0, np.sqrt(2 * VISCOSITY * STEP), AGENTS)
        x = 1 - np.abs(1 - np.abs(x))  # the walls reflect
    np.savetxt(CONFIG.with_suffix(".csv"), x, fmt="%.4f", header="x", comments="")


if __name__ == "__main__":
    main()
