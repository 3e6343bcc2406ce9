"""`gppi run`."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gppi_cli.commands.terminal import live, say, show_table
from gppi_cli.errors import InputError

if TYPE_CHECKING:
    from gppi_cli.solver.spec import Spec

Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a spec key; null removes it.")
]


def run(
    specs: Annotated[list[Path], typer.Argument(metavar="SPEC...", help="YAML specs.")],
    strategy: Annotated[list[str] | None, typer.Option(help="gppi, gppi-as, joint or grid; may be repeated.")] = None,
    overrides: Overrides = None,
    out: Annotated[Path, typer.Option(help="The output folder.")] = Path("results"),
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object a line for each solve.")] = False,
) -> None:
    """Solve specs, and write OUT/<name>/<strategy>.h5."""
    from gppi_cli.spec.document import parse_override

    changes = [parse_override(text) for text in overrides or []]
    if strategy:
        changes.append(("solver.strategy", [name.strip() for names in strategy for name in names.split(",")]))
    trusted = [_solve_and_report(spec, out, as_json) for spec in _checked(specs, changes, out)]
    raise typer.Exit(0 if all(trusted) else 3)


def _checked(paths: list[Path], changes: list[tuple[str, Any]], out: Path) -> list["Spec"]:
    """All the specs, so that a fault in any shows before the first is solved."""
    from gppi_cli.solver.plan import plan
    from gppi_cli.solver.spec import load
    from gppi_cli.store.files import check_writable

    loaded: dict[str, Spec] = {}
    for path in paths:
        spec = load(path, changes)
        if other := loaded.get(spec.name.casefold()):
            raise InputError(f"{path}: has the same name as {other.document.source}, '{spec.name}'; rename one")
        plan(spec, spec.strategies)
        check_writable(out / spec.name)
        loaded[spec.name.casefold()] = spec
    return list(loaded.values())


def _solve_and_report(spec: "Spec", out: Path, as_json: bool) -> bool:
    """With each of its strategies. Returns whether all converged."""
    from gppi_cli.report.summary import summary_rows
    from gppi_cli.solver.run import Interrupted
    from gppi_cli.solver.run import run as solve

    told = set(spec.warnings)
    for warning in spec.warnings:
        say(f"warning: {warning}")
    summaries = []
    for name in spec.strategies:
        try:
            with live(spec.name) as progress:
                summary = solve(spec, name, progress).save(out)
        except Interrupted as stop:
            say(f"the iterates so far are in {stop.outcome.save(out)['path']}")
            raise
        _report(summary, told, as_json)
        summaries.append(summary)
    show_table(f"\n{spec.name}", summary_rows(summaries), sys.stderr if as_json else sys.stdout)
    untrusted = [summary for summary in summaries if summary["status"] != "converged"]
    for summary in untrusted:
        say(f"warning: {summary['path']} is marked {summary['status']}. {summary['message']}")
    return not untrusted


def _report(summary: dict[str, Any], told: set[str], as_json: bool) -> None:
    say(f"wrote {summary['path']}")
    for kind, texts in (
        ("warning", summary["warnings"]),
        ("note", [summary["engine_choice"], summary["normalisation"]]),
    ):
        for text in texts:
            if text and text not in told:
                told.add(text)
                say(f"{kind}: {text}")
    if as_json:
        print(json.dumps(summary), flush=True)
