"""The cache of compiled code is gppi's alone, and keeps to its size."""

import os
import subprocess
import sys
from pathlib import Path

from gppi_cli.numerics import cache

CALLER = """
import os, jax, numpy as np
from gppi_cli.numerics.compiled import compiled

def ours(x): return x + 1
def theirs(x): return x + 2

jax.jit(theirs)(np.ones(2))
compiled(ours, np.ones(3))
jax.jit(theirs)(np.ones(3))
print(jax.config.values["jax_compilation_cache_dir"], *(name.split("-")[0] for name in os.listdir("cache")))
"""


def test_a_callers_own_programs_are_not_cached():
    done = subprocess.run([sys.executable, "-c", CALLER], env=os.environ | {"GPPI_CACHE": "cache"}, capture_output=True)
    assert done.stdout.split() == [b"None", b"jit_ours"], done.stderr


def test_the_entries_that_were_used_longest_ago_make_room(monkeypatch):
    monkeypatch.setenv("GPPI_CACHE", str(Path.cwd()))
    monkeypatch.setattr(cache, "_MOST_BYTES", 250)
    for age, name in enumerate(["jit_new-1-cache", "jit_used-2-cache", "jit_old-3-cache", "notes.txt"]):
        Path(name).write_bytes(bytes(100))
        os.utime(name, (1e9 - age, 1e9 - age))
    with cache.in_use():
        assert sorted(os.listdir()) == ["jit_new-1-cache", "jit_used-2-cache", "notes.txt"]
