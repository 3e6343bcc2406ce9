"""`gppi suggest`."""

import csv
import itertools
import sys
from pathlib import Path
from typing import Annotated

import typer

from gppi_cli.commands.terminal import say
from gppi_cli.errors import InputError

# The digits of a coordinate, and of the share that remains.
_DIGITS, _OF_SHARE = 9, 4


def suggest(
    result: Annotated[Path, typer.Argument(help="The result of a fit.")],
    count: Annotated[int, typer.Option(min=1, help="How many measurements.")] = 10,
    field: Annotated[
        str | None, typer.Option(help="Measure only this; by default any field that was observed.")
    ] = None,
) -> None:
    """Print CSV: where and when more measurements would most narrow the unknowns, the best first."""
    from gppi_cli.inference.experiment import ASSUMED_NOISE
    from gppi_cli.store.functions import candidates_in
    from gppi_cli.store.result import read

    stored = read(result)
    candidates = candidates_in(stored.model)
    if candidates is None and not stored.observations:
        raise InputError(f"{result}: has no unknowns to narrow; suggest takes the result of a fit to observations")
    if candidates is None:
        raise InputError(
            f"{result}: does not say what more data would show; run its spec again with strategy joint or grid, on up "
            "to three axes, and with values of a field or a crowd among the observations"
        )
    if field is not None and field not in candidates.changes:
        raise InputError(f"--field {field}: this result can suggest only {', '.join(candidates.changes)}")
    fields = [field] if field else [name for name in candidates.changes if name not in candidates.unobserved]
    if count > (most := len(fields) * len(candidates.points)):
        raise InputError(f"--count {count}: there are only {most:,} places to choose from; lower it")
    if stored.summary["status"] != "converged":
        say(f"warning: {result} is marked {stored.summary['status']}")
    if field in candidates.unobserved:
        say(f"note: {field} was not observed, so its noise is taken as {ASSUMED_NOISE:.0%} of its size")
    names, writer = [axis.name for axis in stored.axes], csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow([*names, *(word + "_" * (word in names) for word in ("field", "remaining"))])
    for one in itertools.islice(candidates.suggestions(fields), count):
        writer.writerow([*(f"{x:.{_DIGITS}g}" for x in one.point), one.field, f"{one.remaining:.{_OF_SHARE}g}"])
