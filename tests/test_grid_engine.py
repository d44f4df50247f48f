"""Against a real Grid Engine: `make test-grid-engine` starts one."""

import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests.running import assert_identical, command, pixels, wait_for, whole

pytestmark = pytest.mark.sge
IMAGE = np.random.default_rng(0).integers(0, 256, (100, 150), dtype=np.uint8)
PROFILE = """scheduler = "sge"
walltime = "00:10:00"
cores = 2
memory = "4GB"
max_jobs = 1
host = "127.0.0.1"
wait = "00:02:00"
"""


def denoise(extra=""):
    Path("profile.toml").write_text(PROFILE + extra)
    return command("denoise", "in.npy", "out.zarr", "--tile", 64, "--cluster", "profile.toml")


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", IMAGE)
    yield
    wait_for(lambda: not subprocess.check_output("qstat"), 60)  # no job outlives its run


def test_a_job_gets_its_cores_and_memory_and_gives_the_same_pixels():
    done = denoise("""setup = ['echo "granted $NSLOTS $(ulimit -v)"']""")
    log = "".join(path.read_text() for path in Path("tilegraph-jobs").iterdir())
    assert done.returncode == 0, done.stderr + log
    assert f"granted 2 {2 * 1908 * 1024}" in log
    assert_identical(pixels("out.zarr"), whole("denoise", IMAGE))


def test_a_job_that_dies_unconnected_ends_the_run_with_its_log():
    done = denoise('python = "/no/such/python"')
    assert done.returncode == 1
    assert done.stderr.count("submitting another") == 3
    assert "/no/such/python: No such file" in done.stderr


def test_a_refused_job_is_explained():
    done = denoise('parallel_environment = "nowhere"')
    assert done.returncode == 1
    assert '"nowhere" does not exist' in done.stderr
