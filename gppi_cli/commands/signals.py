"""Ctrl-C and SIGTERM, which both end a command as KeyboardInterrupt, but only at a moment when that is safe."""

import os
import signal
import socket
import sys
import threading
from types import FrameType
from typing import Any

# A signal that comes at a bad moment is sent again after this many seconds.
_RETRY_SECONDS = 0.02
# Python hears a signal only between calls of compiled code. After so many seconds of one, SIGTERM ends the process.
_PATIENCE_SECONDS = 2.0
_SHOW_CURSOR = b"\x1b[?25h"
_received = [int(signal.SIGINT)]
_heard = threading.Event()


def exit_code() -> int:
    """The shell's, for the last signal."""
    return 128 + _received[-1]


def listen() -> None:
    """A signal that the command was started deaf to, as under nohup, stays so."""
    for number in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) is not signal.SIG_IGN:
            signal.signal(number, _stop)
    sys.unraisablehook = _unraisable
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
    threading.Thread(target=_watch, args=(reader, writer), daemon=True).start()


def _watch(reader: socket.socket, writer: socket.socket) -> None:
    """The number of each signal arrives here at once, whatever the main thread is in. No file is half written then."""
    with reader, writer:
        while reader.recv(1) != bytes([signal.SIGTERM]) or _heard.wait(_PATIENCE_SECONDS):
            pass
        cursor = _SHOW_CURSOR if os.isatty(2) else b""
        os.write(2, cursor + b"\nterminated inside a long computation; nothing more was saved\n")
        os._exit(128 + signal.SIGTERM)


def _stop(number: int, frame: FrameType | None) -> None:
    """An exception inside an import can crash an extension that is half set up, as it does JAX's, or be swallowed."""
    _received.append(number)
    _heard.set()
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
