"""The table that closes a run: one column for each strategy."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any


def summary_rows(summaries: Sequence[Mapping[str, Any]]) -> list[list[str]]:
    columns = [_cells(summary) for summary in summaries]
    labels = dict.fromkeys(label for column in columns for label in column)
    header = ["", *(summary["strategy"] for summary in summaries)]
    return [header, *([label, *(column.get(label, "") for column in columns)] for label in labels)]


def _cells(summary: Mapping[str, Any]) -> dict[str, str]:
    chosen = summary["hyperparameters"] or {"V": {}, "noise": {}}
    is_grid = summary["strategy"] == "grid"
    entries = [
        ("status", summary["status"], ""),
        ("iterations", summary["iterations"], ""),
        ("lambda", summary["lambda"], ".10g"),
        ("lambda, posterior std", summary["lambda_std"], ".1e"),
        *(
            entry
            for name, found in summary["parameters"].items()
            for entry in ((f"parameter {name}", found["value"], ".7g"), (f"{name}, posterior std", found["std"], ".2g"))
        ),
        *(
            (f"correlation of {first} and {second}", summary["correlations"][first][second], ".2f")
            for first, second in itertools.combinations(summary["correlations"] or (), 2)
        ),
        ("average cost", summary["average_cost"], ".8g"),
        *(
            (f"{figure.replace('_', ' ')} of {name}", value, ".8g")
            for name, figures in (summary["populations"] or {}).items()
            for figure, value in figures.items()
        ),
        ("residual of the iteration" if is_grid else "residual at fresh points", summary["residual"], ".1e"),
        ("estimated discretisation error", summary["error_estimate"], ".1e"),
        *((f"audit of {name}, standard errors", gap, ".1f") for name, gap in summary.get("audit", {}).items()),
        ("mass", summary["mass"], ".8f"),
        *(
            (f"share of agents at the {end} limit of {axis}", share, ".3g")
            for axis, ends in (summary["mass_on_limits"] or {}).items()
            for end, share in ends.items()
        ),
        ("minimum of m", summary["min_m"], ".4g"),
        ("reference", summary["reference_solver"], ""),
        *((f"relative L2 error of {name}", error["l2"], ".1e") for name, error in summary["errors"].items()),
        *((f"misfit of {name} / stated noise", ratio, ".2f") for name, ratio in summary["misfit"].items()),
        *(
            (f"held-out log density, {name.replace('_', ' ')}", score, ".3f")
            for name, score in (summary.get("held_out") or {}).items()
        ),
        ("error of position", chosen.get("position_error"), ".3g"),
        *((f"noise assumed on {name}", noise, ".1e") for name, noise in chosen["noise"].items()),
        *(
            (f"length scale of V in {name}", scale, ".3g")
            for name, scale in chosen["V"].get("length_scale", {}).items()
        ),
        ("time scale of V", chosen["V"].get("time_scale"), ".3g"),
        ("cells" if is_grid else "functions per field", summary["basis_size"], ""),
        ("seconds to solve", summary["seconds"]["solve"], ".2f"),
    ]
    return {label: format(value, style) for label, value, style in entries if value is not None}
