"""Workers, local and on a Dask cluster, outside the happy path."""

import os
import signal
import subprocess
import time
from pathlib import Path

import psutil
import pytest
import yaml
from builders import STATIONARY, make_spec, started, write_spec
from distributed import Client, LocalCluster

from gppi_cli.errors import InputError
from gppi_cli.sweep.cluster import perform_on_cluster
from gppi_cli.sweep.tasks import Task
from gppi_cli.sweep.workers import perform_locally

LOOPBACK = {
    "host": "127.0.0.1",
    "scheduler_port": 0,
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard": False},
}
ENDLESS = {"strategy": "gppi", "relaxation": 1e-9, "max_iterations": 10**9}


class Fatal:
    """Whoever unpacks it dies."""

    def __reduce__(self):
        return os._exit, (1,)


@pytest.mark.long
def test_a_worker_that_dies_fails_only_its_own_run():
    finished = dict(
        perform_locally([Task(name, Fatal() if name == "fatal" else None) for name in ("a", "fatal", "b")], 2)
    )
    assert "died" in finished.pop("fatal") and finished.keys() == {"a", "b"}
    assert all("AttributeError" in cause for cause in finished.values())


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
    return condition()


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL], ids=lambda number: number.name)
def test_workers_end_with_their_sweep(number):
    write_spec(STATIONARY, solver=ENDLESS)
    Path("study.yaml").write_text(yaml.safe_dump({"seeds": 2, "tables": [{"config": "case.yaml"}]}))
    with started("sweep", "study.yaml", "--jobs", 2, stderr=subprocess.DEVNULL) as sweep:
        children = psutil.Process(sweep.pid).children
        assert until(lambda: sum(sum(child.cpu_times()[:2]) > 1 for child in children()) == 2)
        workers = children()
        sweep.send_signal(number)

    def is_over(worker):
        return not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE

    assert until(lambda: all(map(is_over, workers))) and sweep.returncode in (128 + number, -number)


@pytest.fixture
def cluster():
    with LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as running:
        yield running


def test_a_cluster_of_one_thread_does_the_work_unless_its_version_differs(cluster, monkeypatch):
    monkeypatch.setattr("gppi_cli.sweep.tasks.perform", None)  # so that nothing can be done here
    tasks = [Task("a.h5", make_spec(STATIONARY))]
    ((file, content),) = perform_on_cluster(tasks, cluster.scheduler_address)
    assert file == "a.h5" and content.startswith(b"\x89HDF")
    with Client(cluster) as client:
        client.run(exec, "import gppi_cli; gppi_cli.__version__ = '0.9'")
    with pytest.raises(InputError, match=r"the worker tcp://127.0.0.1:\d+ has gppi version 0.9"):
        list(perform_on_cluster(tasks, cluster.scheduler_address))


def test_a_scheduler_that_goes_away_leaves_a_message_on_how_to_resume():
    write_spec(STATIONARY)
    Path("study.yaml").write_text(yaml.safe_dump({"seeds": 2, "tables": [{"config": "case.yaml"}]}))
    with LocalCluster(n_workers=0, **LOOPBACK) as empty:
        sweep = started(
            "sweep", "study.yaml", "--scheduler", empty.scheduler_address, stderr=subprocess.PIPE, text=True
        )
        assert until(lambda: len(empty.scheduler.tasks) == 2)
    messages = sweep.communicate(timeout=90)[1]
    assert sweep.returncode == 2 and "run the same command again to resume" in messages and "Traceback" not in messages


def test_a_worker_does_not_reserve_a_whole_gpu(monkeypatch):
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    monkeypatch.setattr("gppi_cli.solver.plan.plan", lambda *_: 1 / 0)
    list(perform_locally([Task("one.h5", make_spec(STATIONARY))], 1))
    assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
