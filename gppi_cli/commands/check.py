"""`gppi check`."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from gppi_cli.commands.run import Overrides
from gppi_cli.commands.terminal import say
from gppi_cli.errors import InputError


def check(
    specs: Annotated[list[Path] | None, typer.Argument(metavar="SPEC...", help="YAML specs.")] = None,
    overrides: Overrides = None,
    schema: Annotated[bool, typer.Option("--schema", help="Print the JSON Schema of a spec, for editors.")] = False,
) -> None:
    """Validate specs, and print their equations, sizes and memory."""
    from gppi_cli.report.equations import describe
    from gppi_cli.solver.plan import plan
    from gppi_cli.solver.spec import load
    from gppi_cli.spec.document import parse_override
    from gppi_cli.spec.schema import json_schema

    if schema:
        print(json.dumps(json_schema(), indent=1))
    elif not specs:
        raise InputError("name a spec to check, as in: gppi check mfg1d_forward.yaml")
    for path in specs or []:
        spec = load(path, [parse_override(text) for text in overrides or []])
        say("\n".join([*describe(spec), *plan(spec, spec.strategies, spec.grid_reason)]), sys.stdout)
        for warning in spec.warnings:
            say(f"warning: {warning}")
