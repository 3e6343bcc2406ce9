"""The `gppi` command, and its exit codes."""

import functools
import gc
import signal
from collections.abc import Callable
from typing import Annotated, Any

import typer

from gppi_cli import __version__
from gppi_cli.commands import check, evaluate, init, plot, run, simulate, sweep
from gppi_cli.commands.terminal import say
from gppi_cli.errors import InputError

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


# The signals that have asked the command to stop. Ctrl-C needs no handler of ours.
_received = [int(signal.SIGINT)]


def _stop(number: int, _: object) -> None:
    _received.append(number)
    raise KeyboardInterrupt


def _with_exit_codes(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def guarded(**arguments: Any) -> None:
        try:
            command(**arguments)
        except InputError as error:
            say(f"error: {error}")
            raise typer.Exit(2) from None
        except MemoryError:
            say("error: out of memory; lower solver.max_basis, collocation.interior or the number of observations")
            raise typer.Exit(2) from None
        except KeyboardInterrupt:
            say("interrupted")
            raise typer.Exit(128 + _received[-1]) from None

    return guarded


_COMMANDS: dict[str, Callable[..., None]] = {
    "run": run.run,
    "check": check.check,
    "init": init.init,
    "sweep": sweep.sweep,
    "plot": plot.plot,
    "eval": evaluate.evaluate,
    "simulate": simulate.simulate,
}
for _name, _command in _COMMANDS.items():
    app.command(_name)(_with_exit_codes(_command))


def main() -> None:
    # Importing JAX makes many objects and no garbage; collecting as often as usual costs a tenth of a short run.
    gc.set_threshold(100_000)
    signal.signal(signal.SIGTERM, _stop)
    try:
        app(prog_name="gppi")
    finally:
        gc.freeze()
