"""`make suggestions`: the error of V after 20 more measurements, where `gppi suggest` asks for them and at random."""

import contextlib
import sys
import tempfile
import warnings

import joblib
import numpy as np

import gppi_cli
from calibration.draws import draw_of, smooth
from gppi_cli.store.functions import candidates_in
from gppi_cli.store.result import read

PROBLEMS, FIRST, MORE, NOISE = 20, 20, 20, 0.02


def errors(seed: int) -> list[float]:
    """The root mean square error of V: from the first rows, with random ones added, and with suggested ones added.

    Both additions have the same noise.
    """
    random = np.random.default_rng(seed)
    world, line = smooth(random), (np.arange(200) + 0.5) / 200
    first, more = random.random(FIRST), random.random(MORE)
    noise, truth = random.normal(0, NOISE, FIRST + MORE), world.cost(line[:, None])

    def fitted(x: np.ndarray) -> gppi_cli.Result:
        rows = {"x": x, "m": world.at(x[:, None]) + noise[: len(x)], "noise": NOISE}
        return gppi_cli.solve(gppi_cli.load_spec({"problem": draw_of(world).problem, "observations": {"m": rows}}))

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        start = fitted(first)
        candidates = candidates_in(read(start.path).model)
        assert candidates
        suggested = [one.point[0] for one, _ in zip(candidates.suggestions(["m"]), range(MORE), strict=False)]
        results = start, fitted(np.append(first, more)), fitted(np.append(first, suggested))
        return [float(np.std(result.evaluate(x=line)["V"] - truth)) for result in results]


def main() -> None:
    found = np.array(joblib.Parallel(n_jobs=-1)(joblib.delayed(errors)(seed) for seed in range(PROBLEMS)))
    first, random, suggested = np.sqrt(np.mean(found**2, axis=0))
    print(
        f"Error of V from {FIRST} rows: {first:.4f}; with {MORE} random ones: {random:.4f}; suggested: {suggested:.4f}"
    )
    wins = np.sum(found[:, 2] < found[:, 1])
    print(f"Ratio: {suggested / random:.2f}. Suggested rows did better in {wins} of {PROBLEMS}.")
    sys.exit(0 if suggested < random else "FAILED")


if __name__ == "__main__":
    main()
