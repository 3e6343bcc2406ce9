"""SIGTERM, while the main thread is in compiled code that Python cannot interrupt."""

import subprocess
import sys

# The key derivation never ends, and like a compiled sweep it lets other threads run.
DEAF = """
import hashlib, os, signal, threading
from gppi_cli.commands import signals
signals.listen()
threading.Timer(0.5, os.kill, [os.getpid(), signal.SIGTERM]).start()
hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1, 4096)
"""


def test_sigterm_ends_a_computation_that_cannot_be_interrupted():
    done = subprocess.run([sys.executable, "-c", DEAF], capture_output=True, text=True, timeout=120)
    assert done.returncode == 143 and "nothing more was saved" in done.stderr
