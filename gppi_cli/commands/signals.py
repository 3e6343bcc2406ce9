"""Ctrl-C and SIGTERM, which both end a command as KeyboardInterrupt, but only at a moment when that is safe."""

import signal
import sys
import threading
from types import FrameType
from typing import Any

# A signal that comes at a bad moment is sent again after this many seconds.
_RETRY_SECONDS = 0.02
_received = [int(signal.SIGINT)]


def exit_code() -> int:
    """The shell's, for the last signal."""
    return 128 + _received[-1]


def listen() -> None:
    """A signal that the command was started deaf to, as under nohup, stays so."""
    for number in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) is not signal.SIG_IGN:
            signal.signal(number, _stop)
    sys.unraisablehook = _unraisable


def _stop(number: int, frame: FrameType | None) -> None:
    """An exception inside an import can crash an extension that is half set up, as it does JAX's, or be swallowed."""
    _received.append(number)
    while frame and not frame.f_code.co_filename.startswith("<frozen importlib"):
        frame = frame.f_back
    if frame is None:
        raise KeyboardInterrupt
    _again()


def _again() -> None:
    timer = threading.Timer(_RETRY_SECONDS, signal.raise_signal, [_received[-1]])
    timer.daemon = True
    timer.start()


def _unraisable(event: Any) -> None:
    """Python drops an exception that is raised in a finaliser or in a callback of the garbage collector."""
    if issubclass(event.exc_type, KeyboardInterrupt):
        _again()
    else:
        sys.__unraisablehook__(event)
