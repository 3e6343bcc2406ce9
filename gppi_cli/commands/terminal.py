"""Writing to the terminal. Users' text is never read as markup, and its control characters are shown."""

import re
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TextIO

# A log gets a line of progress this often, and less often as a run grows long, so that it stays short.
LOG_SECONDS = 5.0
_LINES_PER_DOUBLING = 10
# A table in a log may be this wide, so that no cell is folded.
_LOG_WIDTH = 240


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
    Console(file=stream, width=None if stream.isatty() else _LOG_WIDTH).print(table)


@contextmanager
def live(label: str) -> Iterator[Callable[[str], None]]:
    """The function that updates a line of progress on standard error: beside a spinner, or in a log now and then."""
    from rich.console import Console
    from rich.text import Text

    console = Console(stderr=True)
    if not console.is_terminal:
        with _logged(label) as update:
            yield update
        return
    with console.status(Text(printable(label))) as status:
        yield lambda line: status.update(Text(printable(f"{label}: {line}")))


@contextmanager
def _logged(label: str) -> Iterator[Callable[[str], None]]:
    latest = deque(["starting"], maxlen=1)
    finished = threading.Event()
    started = time.monotonic()

    def report() -> None:
        while not finished.wait(max(LOG_SECONDS, (time.monotonic() - started) / _LINES_PER_DOUBLING)):
            say(f"{label}: {latest[0]} ({time.monotonic() - started:.0f} s)")

    reporter = threading.Thread(target=report, daemon=True)
    reporter.start()
    try:
        yield latest.append
    finally:
        finished.set()
        reporter.join()
