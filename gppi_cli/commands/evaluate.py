"""`gppi eval`."""

import csv
import sys
from pathlib import Path
from typing import Annotated

import typer

from gppi_cli.commands.terminal import say
from gppi_cli.limits import HEAVY, require_room


def evaluate(
    result: Annotated[Path, typer.Argument(help="A result file.")],
    at: Annotated[Path, typer.Option(metavar="POINTS.csv", help="A table with a column for each coordinate.")],
) -> None:
    """Print CSV: the coordinates, then each field, at any points."""
    import numpy as np

    from gppi_cli.data.columns import Wanted
    from gppi_cli.data.measured import confine
    from gppi_cli.data.table import read_table
    from gppi_cli.numerics.axes import wrapped
    from gppi_cli.store.functions import density_arguments, functions_at
    from gppi_cli.store.result import read

    require_room(HEAVY)
    stored = read(result)
    densities = {name: density_arguments(one) for name, one in stored.estimates.items()}
    optional = sorted({density for own in densities.values() for density in own})
    table = read_table(at, Wanted([(axis.name,) for axis in stored.axes], optional), may_skip=False)
    warnings = [] if stored.summary["status"] == "converged" else [f"{result} is marked {stored.summary['status']}"]
    warnings += [f"{at}: {note}" for note in table.notes]
    columns = {axis.name: confine(table, axis.name, axis, warnings) for axis in stored.axes}
    points = np.stack(list(columns.values()), axis=1)
    fields = stored.evaluate(points)
    if given := {name: np.maximum(table.columns[name], 0.0) for name in optional if name in table.columns}:
        warnings += [f"{at}: values of '{n}' below 0 are taken as 0" for n in given if table.columns[n].min() < 0]
        fields |= functions_at(stored.estimates, stored.solution, wrapped(stored.axes, points), given)
        fields |= {f"{name}_{one}": given[one] for name, own in densities.items() for one in own if one in given}
    columns |= {name: values.ravel() for name, values in fields.items() if values.size == len(values)}
    for warning in warnings:
        say(f"warning: {warning}")
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows(zip(*(values.tolist() for values in columns.values()), strict=True))
