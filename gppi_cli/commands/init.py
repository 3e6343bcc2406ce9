"""`gppi init`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from gppi_cli.commands.terminal import say
from gppi_cli.errors import InputError, suggest


def init(example: Annotated[str | None, typer.Argument(help="The example to copy here.")] = None) -> None:
    """List the shipped examples, or copy one and its data here."""
    from gppi_cli.spec.document import read_document
    from gppi_cli.spec.shipped import shipped
    from gppi_cli.store.files import write_whole

    examples = shipped("configs")
    if example is None:
        for name, path in examples.items():
            say(f"{name:28}{path.read_text(encoding='utf-8').splitlines()[0].lstrip('# ')}", sys.stdout)
        return
    name = example.removesuffix(".yaml")
    if name not in examples:
        raise InputError(f"no example '{example}'; {suggest(name, examples)}")
    observations = read_document(examples[name]).data.get("observations", {})
    files = [examples[name].name, *(source["file"] for source in observations.values() if "file" in source)]
    contents = {Path(file): (examples[name].parent / file).read_bytes() for file in files}
    for path, content in contents.items():
        if path.exists() and (not path.is_file() or path.read_bytes() != content):
            raise InputError(f"{path}: already exists and differs from the example; move it away first")
    for path, content in contents.items():
        write_whole(path, content)
        say(f"wrote {path}")
    say(f"next: gppi run {files[0]}")
