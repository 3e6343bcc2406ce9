"""`gppi plot`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from gppi_cli.commands.terminal import say


class Format(StrEnum):
    png = "png"
    pdf = "pdf"
    svg = "svg"
    gif = "gif"


def plot(
    path: Annotated[Path, typer.Argument(help="A result file, or a folder of runs and sweeps.")],
    image_format: Annotated[
        Format, typer.Option("--format", help="The figures' file type; gif animates a 2D problem with time.")
    ] = Format.png,
    out: Annotated[Path | None, typer.Option(help="The output folder; beside the results by default.")] = None,
) -> None:
    """Draw figures and write tables from stored results alone."""
    from gppi_cli.report.folder import report_on

    for written in report_on(path, out, image_format.value, lambda text: say(f"warning: {text}")):
        say(f"wrote {written}")
