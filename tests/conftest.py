import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("GPPI_CACHE", str(Path(tempfile.gettempdir()) / f"gppi-test-cache-{os.getuid()}"))
# Test workers share the cores, and BLAS threads would spin against each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, max_examples=60, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
