"""`gppi sweep`."""

import sys
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from gppi_cli.commands.terminal import live, say, show_table


def sweep(
    study: Annotated[str, typer.Argument(metavar="NAME-or-FILE", help="A shipped study, such as noise, or a file.")],
    only: Annotated[list[str] | None, typer.Option(metavar="CONFIG", help="Only this config or table.")] = None,
    seeds: Annotated[int | None, typer.Option(min=1, max=10_000, help="Use the seeds 0 to N - 1.")] = None,
    jobs: Annotated[int | None, typer.Option(min=1, help="Local workers; one for each core by default.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on a Dask cluster.")] = None,
    out: Annotated[Path, typer.Option(help="The output folder.")] = Path("results"),
) -> None:
    """Run a study, or resume it, and write its tables to OUT/<study>/."""
    from gppi_cli.report.statistics import summarise
    from gppi_cli.report.tables import rows_of, write_tables
    from gppi_cli.store.files import check_writable
    from gppi_cli.sweep.cluster import perform_on_cluster
    from gppi_cli.sweep.runs import run_sweep
    from gppi_cli.sweep.study import load_study
    from gppi_cli.sweep.workers import perform_locally

    loaded = load_study(study, only or [], seeds)
    folder = out / loaded.name
    check_writable(folder)
    for warning in loaded.warnings:
        say(f"warning: {warning}")
    perform_all = partial(perform_on_cluster, address=scheduler) if scheduler else partial(perform_locally, jobs=jobs)
    with live(loaded.name) as progress:

        def report(done: int, total: int, stored: int) -> None:
            """A log gets a line for each tenth of the runs."""
            progress(f"{done} of {total} runs")
            if done == stored:
                say(f"{total} runs: {stored} already stored and skipped, {total - stored} to do")
            elif not sys.stderr.isatty() and (done * 10 // total > (done - 1) * 10 // total):
                say(f"{done} of {total} runs done")

        manifests = run_sweep(loaded, folder, perform_all, report)
    failed = False
    for manifest in manifests:
        table = summarise(manifest)
        show_table(f"\n{table.caption}", rows_of(table), sys.stdout)
        write_tables(table, folder)
        for line in table.failures:
            failed = True
            say(f"warning: {line}")
    say(f"wrote the tables to {folder}; draw them with: gppi plot {folder}")
    raise typer.Exit(3 if failed else 0)
