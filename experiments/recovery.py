"""`make recovery`: estimates parameters and predicts from fits, with truth from another solver or from agents."""

import io
import sys
import tempfile
import warnings
from collections.abc import Iterator

import joblib
import numpy as np
import pandas as pd
import yaml
from bench.measure import GPPI, command
from problems import hopf_cole
from problems.answers import path_of

import gppi_cli
from gppi_cli.inference.estimate import BAND

SEEDS = range(20)
GAME = {"kind": "stationary_mfg", "domain": {"x": [0, 1]}, "viscosity": 0.1, "coupling": "m", "cost": "sin(2*pi*x) / 2"}
# What is measured, its figure, and whether that is good enough.
Row = tuple[str, str, bool]


def solved(spec: dict, out: str, name: str = "spec") -> gppi_cli.Result:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        result = gppi_cli.solve(gppi_cli.load_spec(spec | {"name": name}), out=out)
    assert result.status == "converged", result.summary["message"]
    return result


def simulated(result: gppi_cli.Result, *options: object) -> pd.DataFrame:
    return pd.read_csv(io.StringIO(command([*GPPI, "simulate", result.path.resolve(), *options]).output))


def joint_estimate(seed: int) -> list[tuple[float, float]]:
    """The relative error and standard deviation of a viscosity and a coupling that are guessed wrong by 2."""
    truth, factors = {"nu": 0.1, "strength": 1.0}, (2, 0.5) if seed % 2 else (0.5, 2)
    problem = GAME | {"kind": "time_dependent_mfg", "horizon": 1, "initial_density": "1 + 0.8 * cos(2*pi*x)"}
    spec = {
        "seed": seed,
        "parameters": {name: {"guess": factor * truth[name]} for name, factor in zip(truth, factors, strict=True)},
        "problem": problem | {"viscosity": "nu", "coupling": "strength * m", "cost": "unknown"},
        "reference": truth | {"cost": GAME["cost"]},
        "observations": {"m": {"count": 800, "noise": 2e-3}},
    }
    with tempfile.TemporaryDirectory() as out:
        found = solved(spec, out).summary["parameters"]
    return [(found[name]["value"] / value - 1, found[name]["std"] / value) for name, value in truth.items()]


def prediction(seed: int) -> float:
    """The share of the true m, under three times the coupling, that lies in the band of a run from a fitted V."""
    data = {"reference": {"cost": GAME["cost"]}, "observations": {"m": {"count": 60, "noise": 1e-2}}, "seed": seed}
    with tempfile.TemporaryDirectory() as out:
        fit = solved({"problem": GAME | {"cost": "unknown"}, **data}, out, "fit")
        changed = GAME | {"coupling": "3 * m"}
        ours, truth = (solved({"problem": changed | c}, out).fields for c in ({"cost": {"result": fit.path}}, {}))
    return float(np.mean(np.abs(ours["m"] - truth["m"]) < BAND * ours["m_std"]))


def over_seeds() -> Iterator[Row]:
    with joblib.Parallel(n_jobs=-1) as parallel:
        estimates = np.array(parallel(joblib.delayed(joint_estimate)(seed) for seed in SEEDS))
        covered = np.mean(parallel(joblib.delayed(prediction)(seed) for seed in SEEDS))
    for name, (errors, stds) in zip(("viscosity", "coupling"), estimates.transpose(1, 2, 0), strict=True):
        worst, held = np.abs(errors).max(), np.sum(np.abs(errors) < BAND * stds)
        what = f"the {name}, with V and the other, from 800 densities in time"
        yield what, f"within {worst:.1%}; in its interval {held} times of 20", worst < 0.1 and held >= 17
    yield "m under a changed coupling, from a fitted V", f"{covered:.0%} in its band", covered >= 0.88


def from_tracks(out: str) -> Iterator[Row]:
    tracks = simulated(solved({"problem": GAME}, out), "--agents", 100, "--steps", 1000, "--dt", 0.01)
    spec = {"parameters": {"nu": {"guess": 0.2}}, "problem": GAME | {"viscosity": "nu", "cost": "unknown"}}
    found = solved(spec | {"observations": {"tracks": tracks}}, out).summary["parameters"]["nu"]
    miss = abs(found["value"] / 0.1 - 1)
    yield "the viscosity, with V, from 100 tracks of 1,000 steps", f"{miss:.1%} off", miss < 0.03


def from_wealth(out: str) -> Iterator[Row]:
    spec = yaml.safe_load(path_of("huggett").read_text())
    truth = solved(spec, out)
    counts, edges = np.histogram(simulated(truth, "--agents", 100_000, "--steps", 0)["a"], 30, (-0.15, 0.6))
    spec["observations"] = {"m": {"a_min": edges[:-1], "a_max": edges[1:], "m": counts, "values": "counts"}}
    spec["problem"]["discount"], spec["parameters"]["rho"] = "rho", {"guess": 0.1}
    for label, rate in (("clears", spec["parameters"]["r"]), ("is known", truth.summary["parameters"]["r"]["value"])):
        found = solved(spec | {"parameters": spec["parameters"] | {"r": rate}}, out).summary["parameters"]["rho"]
        miss, std = abs(found["value"] / 0.05 - 1), found["std"] / 0.05
        what = f"Huggett's discount, from 100,000 agents in 30 bins, where r {label}"
        # Where r follows the discount, the histogram holds too little for that, and the error bar must say so.
        yield what, f"{miss:.2%} off; std {std:.2%}", miss < 0.02 or (label == "clears" and miss < 2 * std < 0.15)


def from_snapshots(out: str) -> Iterator[Row]:
    (centres, m, _), random, parts = hopf_cole.solve(0.05), np.random.default_rng(0), []
    for k in range(1, 6):
        shares = np.maximum(m[k * (len(m) - 1) // 5], 0).ravel()
        cells = np.unravel_index(random.choice(shares.size, 20_000, p=shares / shares.sum()), m.shape[1:])
        points = centres[np.transpose(cells)] + (random.random((20_000, 2)) - 0.5) / len(centres)
        parts.append(np.column_stack([np.full(20_000, k / 5), points]))
    np.savetxt(f"{out}/agents.csv", np.vstack(parts), header="t x y")
    keys = "--set", "problem.cost=unknown", "--set", f"observations.agents.file={out}/agents.csv"
    done = command([*GPPI, "run", path_of("crowd_blob"), *keys, "--out", out, "--json"], cache="off")
    found = gppi_cli.open_result(done.summary["path"]).evaluate(t=0, x=centres[:, None], y=centres)["V"]
    cost, visited = 2 * np.exp(-((centres[:, None] - 0.5) ** 2 + (centres - 0.5) ** 2) / 0.02), m.mean(axis=0) > 0.5
    miss = np.linalg.norm((found - cost + cost.mean())[visited]) / np.linalg.norm((cost - cost.mean())[visited])
    what = "V of crowd_blob where the crowd went, from five snapshots of 20,000 agents"
    figure = f"{miss:.0%} off; {done.seconds:.0f} s, {done.gigabytes:.1f} GB"
    yield what, figure, miss < 0.3


def main() -> None:
    print("| recovered | measured |\n| --- | --- |")
    met = []
    with tempfile.TemporaryDirectory() as out:
        for rows in (over_seeds(), from_tracks(out), from_wealth(out), from_snapshots(out)):
            for *cells, is_met in rows:
                print("| " + " | ".join(cells) + " |" + " MISSED" * (not is_met), flush=True)
                met.append(is_met)
    sys.exit(0 if all(met) else "FAILED")


if __name__ == "__main__":
    main()
