"""Against a real Slurm: `make test-cluster` starts one."""

import json
import os
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import tifffile

import tilegraph as tg
from tests.running import COMMAND, assert_identical, command, files_of, pixels, wait_for, whole
from tests.steps.histology.slides import slide

pytestmark = pytest.mark.slurm
SCRIPTS = Path(__file__).parents[1] / "cluster"
SMALL = ["--cpus-per-task=1", "--mem=2G"]
OPTIONS = ["--mpp", "0.5", "--tile", "128"]
PROFILE = """scheduler = "slurm"
walltime = "00:10:00"
cores = 1
memory = "2GB"
max_jobs = 2
host = "127.0.0.1"
wait = "00:02:00"
"""


def slurm(*line):
    return subprocess.run([*map(str, line)], check=True, capture_output=True, text=True).stdout


def jobs(state="RUNNING,PENDING"):
    return slurm("squeue", "-h", "-o", "%i", "-t", state).split()


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    """A slide, and the files of its run on this machine."""
    folder = tmp_path_factory.mktemp("local")
    tifffile.imwrite(folder / "a slide.tif", np.tile(slide("ihc"), (3, 3, 1)), tile=(256, 256))
    assert command("segment", folder / "a slide.tif", folder / "out", *OPTIONS).returncode == 0
    return folder / "a slide.tif", files_of(folder / "out")


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("profile.toml").write_text(PROFILE)
    yield
    wait_for(lambda: not jobs(), 20)  # no job outlives its run


def test_a_driver_job_starts_its_own_workers_under_tls(local):
    line = ["profile.toml", "segment", local[0], "out", *OPTIONS]
    slurm("sbatch", "--wait", *SMALL, SCRIPTS / "driver.sbatch", *line)
    assert files_of("out") == local[1]
    logs = [log.read_text() for log in Path("tilegraph-jobs").glob("*.err")]
    assert len(logs) == 2
    assert all("tls://127.0.0.1" in log for log in logs)
    assert not list(Path("tilegraph-jobs").glob(".*"))  # the credentials


def test_a_worker_job_cancelled_midway_is_replaced(local):
    line = [
        *COMMAND,
        "segment",
        local[0],
        "out",
        *OPTIONS,
        "--cluster",
        "profile.toml",
        "--workers",
        "1",
    ]
    with subprocess.Popen(line) as driver:
        wait_for(lambda: list(Path("out").glob(".tilegraph/done/nuclei/field/*")))
        (worker,) = jobs("RUNNING")
        slurm("scancel", "--signal=KILL", "--full", worker)
    assert driver.returncode == 0
    assert len(list(Path("tilegraph-jobs").glob("*.err"))) == 2
    assert files_of("out") == local[1]


def test_a_job_array_fills_one_table(local):
    Path("list.csv").write_text(f"input,mpp\n{local[0]},0.5\n{local[0]},0.5\n")
    line = ["slide", "list.csv", "all", "--tile", "128"]
    slurm("sbatch", "--wait", "--array=1-2", *SMALL, SCRIPTS / "array.sbatch", *line)
    assert Path("all/results.csv").read_text().count(",ok,") == 2
    assert [files_of(out) for out in Path("all").glob("a_slide-*")] == [local[1]] * 2


def test_the_wall_time_signal_requeues_and_the_next_job_resumes(local):
    line = ["segment", local[0], "out", *OPTIONS]
    job = slurm("sbatch", "--parsable", *SMALL, SCRIPTS / "requeue.sbatch", *line).strip()
    wait_for(lambda: list(Path("out").glob(".tilegraph/done/nuclei/field/*")))
    slurm("scancel", "--batch", "--signal=USR1", job)
    wait_for(lambda: jobs("PENDING") == [job])
    slurm("scancel", job)  # Slurm would hold it back for two minutes
    slurm(
        "sbatch",
        "--wait",
        "-o",
        "json",
        "-e",
        "log",
        *SMALL,
        SCRIPTS / "one-slide.sbatch",
        *line[1:],
        "--json",
    )
    assert json.loads(Path("json").read_text())["tiles"]["reused"] > 0
    assert files_of("out") == local[1]


def test_a_refused_job_is_explained(local):
    Path("profile.toml").write_text(f'{PROFILE}queue = "nowhere"')
    done = command("segment", local[0], "out", "--cluster", "profile.toml")
    assert done.returncode == 1
    assert "invalid partition" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.fixture
def two_slides(local):
    Path("list.csv").write_text(f"input,mpp\n{local[0]},0.5\n{local[0]},0.5\n")
    return ["batch", "slide", "list.csv", "all", "--tile", "128"]


def test_a_batch_shares_one_set_of_worker_jobs(local, two_slides):
    done = command(*two_slides, "--cluster", "profile.toml")
    assert done.returncode == 0, done.stderr
    assert len(list(Path("tilegraph-jobs").glob("*.err"))) <= 2
    assert [files_of(out) for out in Path("all").glob("a_slide-*")] == [local[1]] * 2


SMALL_IMAGE = np.random.default_rng(0).integers(0, 256, (100, 150), dtype=np.uint8)
COMMANDS = {
    "step": (["denoise", "in/a.tif", "out.zarr"], "out.zarr"),
    "run": (["run", "denoise", "in/a.tif", "out.tif"], "out.tif"),
    "batch": (["batch", "denoise", "in", "all"], "all/*.zarr"),
}


@pytest.fixture
def small_input():
    Path("in").mkdir()
    tifffile.imwrite("in/a.tif", SMALL_IMAGE)
    os.utime("in/a.tif", (0, 0))  # or a batch would wait for the copy to end


@pytest.mark.parametrize("way", ["login node", "driver.sbatch", "requeue.sbatch"])
@pytest.mark.parametrize("kind", COMMANDS)
def test_every_kind_of_command_runs_in_every_way(small_input, kind, way):
    line, output = COMMANDS[kind]
    if way == "login node":
        assert command(*line, "--cluster", "profile.toml").returncode == 0
    else:
        profile = ["profile.toml"] if way == "driver.sbatch" else []
        slurm("sbatch", "--wait", *SMALL, SCRIPTS / way, *profile, *line)
    (path,) = Path().glob(output)
    assert_identical(pixels(path), whole("denoise", SMALL_IMAGE))


def test_python_starts_jobs_from_any_thread():
    with ThreadPoolExecutor() as threads:
        run = threads.submit(tg.run, "denoise", SMALL_IMAGE, "out.zarr", cluster="profile.toml")
    assert_identical(pixels(run.result().path), whole("denoise", SMALL_IMAGE))


@pytest.mark.parametrize("kind", ["step", "batch"])
def test_ctrl_c_exits_130_and_cancels_the_jobs(small_input, kind):
    Path("profile.toml").write_text(f'{PROFILE}directives = ["--hold"]')
    with subprocess.Popen([*COMMAND, *COMMANDS[kind][0], "--cluster", "profile.toml"]) as driver:
        wait_for(jobs)
        driver.send_signal(signal.SIGINT)
    assert driver.returncode == 130


@pytest.mark.parametrize("kind", ["step", "batch"])
def test_a_job_that_dies_unconnected_ends_the_run_with_its_log(small_input, kind):
    Path("profile.toml").write_text(f'{PROFILE}python = "/no/such/python"')
    done = command(*COMMANDS[kind][0], "--cluster", "profile.toml")
    assert done.returncode == 1
    assert "/no/such/python: No such file" in done.stderr
    assert len(list(Path("tilegraph-jobs").glob("*.err"))) == 4
