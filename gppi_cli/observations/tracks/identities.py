"""Whether the ids and times of a table tell its agents apart."""

import numpy as np

from gppi_cli.data.columns import is_alias
from gppi_cli.data.measured import Measured
from gppi_cli.data.table import Table
from gppi_cli.errors import InputError
from gppi_cli.numerics.axes import Array

# An agent whose times repeat at over this share of its steps, and this often, is several agents under one id.
_SHARED, _OFTEN = 0.25, 5


def check_identities(table: Table, data: Measured, is_game: bool, warnings: list[str]) -> None:
    assert data.ids is not None and data.times is not None
    source, has_ids, order = table.path, "id" in table.columns, np.lexsort([data.times, data.ids])
    agents = np.unique(data.ids, return_inverse=True)[1][order]
    is_step = np.diff(agents) == 0
    if not is_step.any():
        raise InputError(
            f"{source}: no id has two rows, so there are no steps" + "; give the table as agents" * is_game
        )
    remedy = "correct its id" if has_ids else "name the column that tells agents apart, as in columns: {id: NAME}"
    is_clash = is_step & (np.diff(data.times[order]) == 0) & np.diff(data.points[order], axis=0).any(axis=1)
    clashes, steps = np.bincount(agents[1:], is_clash), np.bincount(agents[1:], is_step)
    is_shared = ((clashes >= _OFTEN) & (clashes > _SHARED * steps)) | (clashes.sum() == steps.sum())

    def first_pair(marked: Array) -> str:
        return "rows {} and {}".format(*sorted(table.rows[order[np.argmax(marked) :][:2]]))

    if (is_fault := is_clash & is_shared[agents[1:]]).any():
        finer = ", or give the times more digits"
        raise InputError(f"{source}: {first_pair(is_fault)} put one agent in two places at one time; {remedy}{finer}")
    if is_clash.any():
        warnings.append(
            f"{source}: {is_clash.sum():,} repeated time(s) put an agent in two places, first on "
            f"{first_pair(is_clash)}; the step between such rows is left out"
        )
    if not has_ids and (sign := _sign_of_several(table)):
        warnings.append(
            f"{source}: has no id, so it is read as one track, though {sign}; if it holds several, {remedy}"
        )


def _sign_of_several(table: Table) -> str | None:
    """What suggests that a table with no id holds more than one agent."""
    steps = np.diff(table.columns["t"])
    if (steps < 0).any() and (steps > 0).any():
        return "its times are out of order"
    return next(
        (
            f"it has the column '{name}'"
            for name in table.unused
            if is_alias(name, "id") or name.casefold() in ("name", "label")
        ),
        None,
    )
