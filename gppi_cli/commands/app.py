"""The `gppi` command, and its exit codes."""

import functools
import gc
import os
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer

from gppi_cli import __version__
from gppi_cli.commands import check, evaluate, init, plot, run, signals, simulate, suggest, sweep
from gppi_cli.commands.terminal import say
from gppi_cli.errors import InputError
from gppi_cli.limits import LIGHT, require_room

# The shell's exit code for SIGPIPE, a signal that Windows does not have.
_BROKEN_PIPE = 141
# Importing JAX makes many objects and no garbage; collecting as often as usual costs a tenth of a short run.
_OBJECTS_PER_COLLECTION = 100_000

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"gppi {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Solve HJB equations and mean field games, or recover their hidden cost, with Gaussian processes.

    Exit codes: 0 converged; 2 bad input; 3 written, but not to be trusted; 130 interrupted; 143 terminated.
    """


def _with_exit_codes(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def guarded(**arguments: Any) -> None:
        try:
            require_room(LIGHT)
            try:
                command(**arguments)
            finally:
                sys.stdout.flush()
        except InputError as error:
            say(f"error: {error}")
            raise typer.Exit(2) from None
        except MemoryError:
            say("error: out of memory; lower solver.max_basis, collocation.interior or the number of observations")
            raise typer.Exit(2) from None
        except KeyboardInterrupt:
            say("interrupted")
            raise typer.Exit(signals.exit_code()) from None
        except OSError as error:
            raise typer.Exit(_failed_output(error)) from None

    return guarded


def _failed_output(error: OSError) -> int:
    """Files report their own faults, so that this is standard output. What it still holds is dropped."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    if isinstance(error, BrokenPipeError):  # the reader has seen enough, as `head` does
        return _BROKEN_PIPE
    say(f"error: {error.filename or 'cannot write to standard output'}: {error.strerror or error}")
    return 2


_COMMANDS: dict[str, Callable[..., None]] = {
    "run": run.run,
    "check": check.check,
    "init": init.init,
    "sweep": sweep.sweep,
    "plot": plot.plot,
    "eval": evaluate.evaluate,
    "simulate": simulate.simulate,
    "suggest": suggest.suggest,
}
for _name, _command in _COMMANDS.items():
    app.command(_name)(_with_exit_codes(_command))


def main() -> None:
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    signals.listen()
    # Each result of JAX is needed at once, so handing the call to another thread would only add a wait.
    os.environ.setdefault("JAX_CPU_ENABLE_ASYNC_DISPATCH", "false")
    try:
        app(prog_name="gppi")
    finally:
        gc.freeze()
