"""The classical finite-difference solver, run and measured like a strategy."""

import time
from collections.abc import Sequence
from typing import Any

from gppi_cli.reference.differences import solve_differences
from gppi_cli.solver.spec import Spec
from gppi_cli.solver.truth import find_truth
from gppi_cli.store.record import relative_errors


def run_baseline(spec: Spec, cells: Sequence[int]) -> dict[str, Any]:
    """Solve forward, with the reference's cost if the spec's is unknown, and measure errors on its own grid."""
    problem = spec.problem.with_cost((spec.truth or {}).get("V"))
    started = time.perf_counter()
    solution = solve_differences(problem, cells)
    seconds = time.perf_counter() - started
    truth = find_truth(spec)
    exact = truth.on(solution.nodes, gauged=False) if truth else {}
    return {
        "status": "converged" if solution.converged else "not_converged",
        "iterations": solution.iterations,
        "lambda": float(solution.fields["lambda"]) if "lambda" in solution.fields else None,
        "errors": {
            name: relative_errors(values, exact[name]) for name, values in solution.fields.items() if name in exact
        },
        "seconds": {"solve": seconds},
    }
