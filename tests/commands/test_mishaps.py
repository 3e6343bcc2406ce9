"""Signals at bad moments, tight limits, full disks, odd names, locks and leftovers."""

import fcntl
import os
import resource
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from builders import GPPI, ROOT, STATIONARY, gppi, make_spec, solved, write_spec

import gppi_cli
from gppi_cli import limits
from gppi_cli.commands.app import _failed_output
from gppi_cli.errors import InputError
from gppi_cli.numerics import machine
from gppi_cli.report.folder import report_on
from gppi_cli.solver.plan import plan
from gppi_cli.store.files import write_whole

# Runs the command with Ctrl-C pressed in the middle of JAX's import, by a module that swallows what it raises.
INTERRUPTED = """
import signal, sys
class Finder:
    def find_spec(self, name, *_):
        if name == "jaxlib":
            sys.meta_path.remove(self)
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                pass
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Finder())
from gppi_cli.commands.app import main
main()
"""


def test_ctrl_c_during_an_import_waits_for_its_end():
    done = subprocess.run(
        [sys.executable, "-c", INTERRUPTED, "run", write_spec(STATIONARY)], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (130, "interrupted\n")


@pytest.mark.parametrize(
    ("kind", "size", "name"), [("RLIMIT_AS", 1.536e9, "ulimit -v"), ("RLIMIT_DATA", 3e8, "ulimit -d")]
)
def test_a_limit_that_the_libraries_cannot_live_with_is_refused(kind, size, name):
    limited = partial(resource.setrlimit, getattr(resource, kind), (int(size),) * 2)
    done = gppi("run", write_spec(STATIONARY), preexec_fn=limited, timeout=60)
    assert done.returncode == 2 and f"{name} leaves this process too little memory" in done.stderr


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/jobs/17/step", "jobs/17/memory.max"), ("4:cpu,memory:/jobs/17", "cpu,memory/jobs/17/memory.limit_in_bytes")],
    ids=["v2", "v1"],
)
def test_the_limit_of_the_own_control_group_is_respected(line, file, monkeypatch):
    Path("own").write_text(f"3:pids:/other\n{line}\n")
    Path(file).parent.mkdir(parents=True)
    Path("memory.max").write_text("max\n")
    monkeypatch.setattr(limits, "_PROC", Path("own"))
    monkeypatch.setattr(limits, "_CGROUPS", Path())
    Path(file).write_text("1000000000\n")
    assert machine.memory() == 8e8
    Path(file).write_text("200000000\n")
    with pytest.raises(InputError, match="its control group leaves this process too little"):
        plan(make_spec(STATIONARY), ["gppi-as"])


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_gets_one_line():
    Path("points.csv").write_text("x\n0.5\n")
    with open("/dev/full", "w") as full:
        words = [*GPPI, "eval", ROOT / "tests" / "store" / "format_1.h5", "--at", "points.csv"]
        done = subprocess.run(words, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr) == (2, "error: cannot write to standard output: No space left on device\n")


def test_names_that_are_not_utf8():
    odd = os.fsdecode(b"caf\xe9")
    with pytest.raises(InputError, match="is not valid UTF-8; rename the file"):
        gppi_cli.load_spec(write_spec(STATIONARY, f"{odd}.yaml"))
    Path(odd).mkdir()
    Path(odd, "m.csv").write_text("x,m,y\n0.1,0.9,0\n0.6,1.1,0\n")
    spec = write_spec(STATIONARY | {"cost": "unknown"}, f"{odd}/case.yaml", observations={"m": {"file": "m.csv"}})
    with pytest.warns(RuntimeWarning):
        result = gppi_cli.solve(gppi_cli.load_spec(spec), out=odd)
    assert len(list(report_on(result.path, None, "png", print))) > 3


def test_a_locked_result_is_not_called_damaged():
    path = solved(STATIONARY).path
    holder = "import h5py, sys; file = h5py.File(sys.argv[1], 'r+'); print(flush=True); sys.stdin.read()"
    with subprocess.Popen([sys.executable, "-c", holder, path], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        with pytest.raises(InputError, match="another program has it open for writing"):
            gppi_cli.open_result(path)


def test_only_what_a_dead_writer_left_is_cleaned_up():
    dead, living, foreign = (Path(f".{name}.tmp") for name in ("a" * 32, "b" * 32, "notes"))
    for path in (dead, living, foreign):
        path.write_text("half")
        os.utime(path, (0, 0))
    with living.open() as stream:
        fcntl.flock(stream, fcntl.LOCK_EX)
        write_whole(Path("a.h5"), b"new")
    assert (dead.exists(), living.exists(), foreign.exists()) == (False, True, True)


def test_the_api_is_right_under_any_setting_of_jax_and_changes_none():
    script = """
import jax, gppi_cli, sys
jax.config.update("jax_numpy_rank_promotion", "raise")
for wide in (False, True, False):
    jax.config.update("jax_enable_x64", wide)
    result = gppi_cli.solve(gppi_cli.load_spec(sys.argv[1]))
    print(result.summary["lambda"], result.evaluate(x=0.3)["q"])
    assert (jax.numpy.ones(1).dtype == "float64") == wide
"""
    done = subprocess.run([sys.executable, "-c", script, write_spec(STATIONARY)], capture_output=True, text=True)
    values = np.loadtxt(done.stdout.splitlines())
    assert done.returncode == 0 and np.ptp(values, axis=0).max() < 1e-10, done.stderr


@pytest.mark.long
def test_results_of_other_data_are_drawn_apart_and_stale_figures_are_named():
    spec, warnings = (
        write_spec(STATIONARY | {"cost": "unknown"}, observations={"V": {"file": "v.csv", "noise": 0.1}}),
        [],
    )

    def drawn(strategy, height):
        Path("v.csv").write_text("x,V\n" + "".join(f"{x / 9},{height * np.sin(2 * np.pi * x / 9)}\n" for x in range(9)))
        gppi_cli.solve(gppi_cli.load_spec(spec), strategy)
        return {path.name for path in report_on(Path("results"), None, "svg", warnings.append)}

    drawn("joint", 1)
    assert "convergence.svg" in drawn("gppi-as", 1) and not warnings
    assert {"joint_convergence.svg", "gppi-as_convergence.svg"} < drawn("gppi-as", 2)
    assert "are drawn apart" in warnings[0] and warnings[1].endswith("not redrawn: convergence.svg, points.svg")


def test_a_closed_pipe_needs_no_sigpipe(monkeypatch):
    monkeypatch.delattr(signal, "SIGPIPE")
    with open("out", "w") as stream:
        monkeypatch.setattr("sys.stdout", stream)
        assert _failed_output(BrokenPipeError()) == 141
