import csv
import os
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
import yaml
from builders import GPPI, STATIONARY, gppi, write_spec
from distributed import LocalCluster

from gppi_cli.data import table as reader
from gppi_cli.errors import InputError
from gppi_cli.sweep.study import load_study


def write_study(values=(1e-3, 1e-2), key="observations.m.noise", seeds=3, **table):
    x = np.linspace(0, 1, 12)
    np.savetxt("v.csv", np.column_stack([x, np.sin(2 * np.pi * x)]), header="x V")
    observations = {"m": {"count": 20, "noise": 1e-3}, "V": {"file": "v.csv", "noise": 0.1}}
    write_spec(STATIONARY | {"cost": "unknown"}, reference={"cost": "sin(2*pi*x)"}, observations=observations)
    tables = [{"config": "case.yaml", "vary": {"keys": key, "values": list(values)}, **table}]
    Path("study.yaml").write_text(yaml.safe_dump({"seeds": seeds, "tables": tables}))


def figures(out):
    with open(f"{out}/study/case.csv") as stream:
        return [[float(row[name]) for name in ("median", "least", "greatest")] for row in csv.DictReader(stream)]


def stamps(out):
    return {path: path.stat().st_mtime_ns for path in Path(out).glob("study/runs/*.h5")}


@pytest.mark.long
def test_one_job_two_jobs_and_dask_give_the_same_table():
    write_study()
    assert gppi("sweep", "study.yaml", "--jobs", 1, "--out", "one").returncode == 0
    assert gppi("sweep", "study.yaml", "--jobs", 2, "--out", "two").returncode == 0
    # The workers start elsewhere, so they cannot find the data file by its relative name.
    home = Path.cwd()
    os.chdir("one")
    options = {
        "host": "127.0.0.1",
        "scheduler_port": 0,
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False},
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        os.chdir(home)
        assert gppi("sweep", "study.yaml", "--scheduler", cluster.scheduler_address, "--out", "dask").returncode == 0
        assert cluster.scheduler.n_tasks >= 6
    assert len(figures("one")) == 6
    np.testing.assert_allclose(figures("two"), figures("one"), rtol=1e-6)
    np.testing.assert_allclose(figures("dask"), figures("one"), rtol=1e-6)


@pytest.mark.long
def test_a_killed_sweep_resumes_and_only_changed_data_run_again():
    write_study(seeds=4)
    words = ["sweep", "study.yaml", "--jobs", "1"]
    with subprocess.Popen([*GPPI, *words], stderr=subprocess.DEVNULL) as process:
        while len(stamps("results")) < 3 and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(signal.SIGKILL)
    before = stamps("results")
    assert 3 <= len(before) < 8
    assert f"{len(before)} already stored" in gppi(*words).stderr
    assert before.items() <= stamps("results").items()
    gppi(*words, "--out", "unbroken")
    np.testing.assert_allclose(figures("results"), figures("unbroken"), rtol=1e-9)
    with open("v.csv", "a") as stream:
        stream.write("0.5 0.01\n")
    assert " 0 already stored" in gppi(*words, "--seeds", 1).stderr


@pytest.mark.long
def test_failed_runs_are_counted_and_do_not_stop_the_rest():
    write_study(values=[1, 10**9, 100], key="solver.max_iterations", seeds=2)
    study = Path("study.yaml").read_text().replace("solver.max_iterations", "observations.m.count")
    done = gppi("sweep", "study.yaml", "--jobs", 1)
    assert done.returncode == 3 and done.stdout.count("(2 of 2 failed)") == 3 and "not_converged" in done.stderr
    Path("study.yaml").write_text(study)
    done = gppi("sweep", "study.yaml", "--jobs", 1)
    assert done.returncode == 3 and "2 of 2 failed: case.yaml" in done.stderr and "memory" in done.stderr


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"key": "observations.m.nois"}, "did you mean 'noise'"),
        ({"values": [1, -1]}, "greater than or equal to 0"),
        ({"feild": "m"}, "did you mean 'field'"),
        ({"published": {"them": {"l2": [1]}}}, "needs 2"),
        ({"name": "../x"}, "cannot name a folder"),
    ],
)
def test_a_faulty_study_stops_before_anything_runs(change, message):
    write_study(**change)
    done = gppi("sweep", "study.yaml")
    assert done.returncode == 2 and message in done.stderr and not Path("results").exists()


def test_the_shipped_studies_cover_the_papers_forty_cells():
    tables = [table for name in ("noise", "observations") for table in load_study(name, [], 1).tables]
    assert sum(len(table.section.published["GPPI"]["l2"]) for table in tables) == 40
    assert len(load_study("strategies", ["mfg1d_forward"], 1).tables) == 1
    with pytest.raises(InputError, match="did you mean 'noise'"):
        load_study("nois", [], None)


def test_a_sweep_shows_any_scalar_of_the_summary():
    """Without a coupling or a cost that varies, the average cost is the constant cost."""
    write_spec(
        STATIONARY | {"coupling": 0, "cost": "price"},
        parameters={"price": {"guess": 1, "clears": "mean(price) - 2*level"}},
    )
    text = Path("case.yaml").read_text().replace("parameters:", "parameters:\n  level: 1")
    Path("case.yaml").write_text(text)
    table = {
        "config": "case.yaml",
        "vary": {"keys": "parameters.level", "values": [1, 3]},
        "show": ["price", "average_cost"],
    }
    Path("study.yaml").write_text(yaml.safe_dump({"seeds": 1, "tables": [table]}))
    assert gppi("sweep", "study.yaml", "--jobs", 1).returncode == 0 == gppi("plot", "results").returncode
    assert [row[0] for row in figures("results")] == pytest.approx([2, 2, 6, 6]) and Path(
        "results/study/case.png"
    ).exists()
    Path("study.yaml").write_text(yaml.safe_dump({"tables": [table | {"show": "prize"}]}))
    with pytest.raises(InputError, match="did you mean 'price'"):
        load_study("study.yaml", [], None)


def test_a_sweep_reads_its_data_once(monkeypatch):
    write_study(seeds=10)
    paths, read_bytes = [], reader.read_bytes
    monkeypatch.setattr(reader, "read_bytes", lambda path, limit: paths.append(path) or read_bytes(path, limit))
    assert len(load_study("study.yaml", [], None).tables[0].cells) == 2 and len(paths) == 1
