"""Writing to the terminal. Users' text is never read as markup, and its control characters are shown."""

import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TextIO


def printable(text: str) -> str:
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def say(text: str, stream: TextIO | None = None) -> None:
    """A message, on standard error unless told otherwise. It is never wrapped, so paths can be copied."""
    stream = stream or sys.stderr
    encoding = stream.encoding or "utf-8"
    print(printable(text).encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def show_table(title: str, rows: Sequence[Sequence[str]], stream: TextIO) -> None:
    """A table whose first row is its header."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for heading in rows[0]:
        table.add_column(Text(printable(heading)), overflow="fold")
    for row in rows[1:]:
        table.add_row(*(Text(printable(cell)) for cell in row))
    say(title, stream)
    Console(file=stream, width=None if stream.isatty() else 240).print(table)


@contextmanager
def live(label: str) -> Iterator[Callable[[str], None]]:
    """A spinner on standard error, and the function that updates its line."""
    from rich.console import Console
    from rich.text import Text

    with Console(stderr=True).status(Text(printable(label))) as status:
        yield lambda line: status.update(Text(printable(f"{label}: {line}")))
