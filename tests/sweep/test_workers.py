import os

from gppi_cli.sweep.workers import Task, perform_all, workers


def test_a_worker_that_dies_fails_only_its_own_run(monkeypatch):
    def perform(task):
        if task.file == "fatal":
            os._exit(1)
        return task.file, b"done"

    monkeypatch.setattr("gppi_cli.sweep.workers.perform", perform)
    with workers(2, None):
        finished = dict(perform_all([Task(name, None) for name in ("a", "fatal", "b", "c", "d")]))
    assert "died" in finished.pop("fatal") and finished == dict.fromkeys("abcd", b"done")
