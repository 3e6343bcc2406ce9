"""`make problems`: solves every standard problem as a user would, checks its answer, and prints one table."""

import math
import statistics
import sys
import tempfile
from pathlib import Path

from bench.measure import GPPI, command, importing

import gppi_cli
from problems.answers import CASES, with_needs

# The import is timed again after so many problems, as the machine's pace drifts.
_PROBLEMS_PER_IMPORT = 5


def row_of(label: str, out: str) -> tuple[list[str], bool, float]:
    """The cells of its row, whether every error is within its limit, and its seconds."""
    name, overrides, check = CASES[label]
    settings = [word for key, value in overrides.items() for word in ("--set", f"{key}={value}")]
    try:
        spec = with_needs(name, Path(out))
        done = command([*GPPI, "run", spec, *settings, "--out", out, "--json"], cache="off")
    except RuntimeError as error:
        print(error, file=sys.stderr)
        return [label, "", "FAILED", "", ""], False, math.inf
    errors = list(check(gppi_cli.open_result(done.summary["path"])))
    listed = "; ".join(
        f"{what} {error:.1e}" + f" (OVER {limit:g})" * (not error <= limit) for what, error, limit in errors
    )
    cells = [label, done.summary["strategy"], listed, f"{done.seconds:.0f}", f"{done.gigabytes:.1f}"]
    return cells, all(error <= limit for _, error, limit in errors), done.seconds


def main() -> None:
    labels = [label for label in sorted(CASES) if not sys.argv[1:] or CASES[label][0] in sys.argv[1:]]
    print("| problem | engine | error | seconds | GB |\n| --- | --- | --- | --- | --- |")
    passed, seconds, imports = [bool(labels)], [], []
    for number, label in enumerate(labels):
        if number % _PROBLEMS_PER_IMPORT == 0:
            imports.append(importing())
        with tempfile.TemporaryDirectory() as out:
            cells, is_right, taken = row_of(label, out)
        print("| " + " | ".join(cells) + " |", flush=True)
        passed.append(is_right)
        seconds.append(taken)
    if labels:
        ours, base = statistics.median(seconds), statistics.median(imports)
        print(f"\nThe median takes {ours:.1f} s, which is {ours / base:.1f} times the import ({base:.1f} s).")
    sys.exit(0 if all(passed) else "FAILED")


main()
