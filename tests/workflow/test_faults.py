"""Faults, with real processes. Each ends in the clean run's output, at once or after a resume."""

import json
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import tifffile

import tilegraph
from tests.running import COMMAND, command, files_of, run, wait_for
from tests.steps.histology.slides import slide
from tilegraph import InputError, TilegraphError

OPTIONS = ["--mpp", "0.5", "--tile", "128"]
PHASES = [
    "tissue/*",
    "nuclei/field",
    "measure/nuclei",
    "measure/sums",
    "measure/labels",
    "report/*",
]


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    image = np.tile(slide("ihc"), (2, 2, 1))
    tifffile.imwrite(folder / "in.tif", image, tile=(128, 128), compression="zlib")
    return folder / "in.tif", files_of(finish(folder / "in.tif", folder / "out").path)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def finish(source, out, **options):
    return run("slide", source, out, mpp=0.5, tile=128, **options)


def started(source, out, phase, *more):
    """A run that has recorded its first tiles of a phase."""
    line = [*COMMAND, "segment", source, out, *OPTIONS, *more]
    driver = subprocess.Popen(line, stderr=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    pages = f".tilegraph/done/{phase}/**/0*"
    wait_for(lambda: driver.poll() is not None or any(out.glob(pages)))
    return driver


def in_namespace(script, *arguments, **keywords):
    """Run a shell script with mounts of its own."""
    unshare = ["unshare", "--map-root-user", "--mount"]
    if not shutil.which("unshare") or subprocess.run([*unshare, "true"]).returncode:
        pytest.skip("needs a mount namespace")
    line = [*unshare, "sh", "-ec", script, "sh", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, **keywords)


def test_the_driver_killed_in_every_phase_and_resumed_with_other_workers(clean, out):
    chance = random.Random(0)
    for number, phase in enumerate(PHASES):
        machine = ["--workers", str(1 + number % 2), "--memory", f"{1 + number}GB"]
        driver = started(clean[0], out, phase, *machine)
        time.sleep(chance.uniform(0, 0.03))
        driver.kill()
        assert "Traceback" not in driver.communicate()[1]
        assert driver.returncode == -9 or phase == PHASES[-1]
    assert finish(clean[0], out, memory="100MB").tiles["reused"] > 100
    assert files_of(out) == clean[1]


def test_a_killed_worker_is_replaced(clean, out):
    driver = started(clean[0], out, "nuclei/field", "--workers", "2", "--processes", "2")
    children = psutil.Process(driver.pid).children()
    next(child for child in children if "spawn_main" in " ".join(child.cmdline())).kill()
    assert driver.wait() == 0, driver.communicate()
    assert files_of(out) == clean[1]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_stops_the_run_and_a_truncated_shard_is_recomputed(clean, out, number):
    driver = started(clean[0], out, "measure/labels")
    driver.send_signal(number)
    message = driver.communicate(timeout=30)[1]
    assert driver.returncode == 128 + number
    assert message.endswith("run the same command to resume.\n")
    assert "Traceback" not in message
    for shard in [
        *out.glob("classes.ome.zarr/0/c/*/*"),
        *out.glob(".tilegraph/tiles/nuclei/field.0/c/*/*/*/1/*"),
    ]:
        os.truncate(shard, shard.stat().st_size // 2)
    finish(clean[0], out)
    assert files_of(out) == clean[1]


def test_a_second_run_is_told_who_holds_the_output_and_a_changed_input_is_refused(clean, out):
    source = Path(shutil.copy(clean[0], out.parent))
    driver = started(source, out, "nuclei/field")
    driver.send_signal(signal.SIGSTOP)
    try:
        with pytest.raises(TilegraphError, match=f"held by process {driver.pid} of"):
            finish(source, out)
    finally:
        driver.kill()
        driver.communicate()
    tifffile.imwrite(source, slide("he"))
    with pytest.raises(InputError, match="input has changed"):
        finish(source, out)
    assert finish(clean[0], out).tiles["reused"] > 0  # the dead run's hold has cleared
    assert files_of(out) == clean[1]


def test_a_corrupt_tile_is_named_by_its_position(clean, out):
    source = Path(shutil.copy(clean[0], out.parent))
    with tifffile.TiffFile(source) as tiff, source.open("r+b") as file:
        file.seek(tiff.pages[0].dataoffsets[2 * 7 + 3] + 50)
        file.write(bytes(500))
    done = command("segment", source, out, *OPTIONS)
    assert done.returncode == 2
    assert all(part in done.stderr for part in (str(source), "x 384, y 256"))
    assert "Traceback" not in done.stderr
    finish(clean[0], out)
    assert files_of(out) == clean[1]


def test_a_full_disk_and_an_unwritable_output_are_explained(clean, out, tmp_path):
    script = """disk=$1 kept=$2; shift 2
        mount -t tmpfs -o ro tmpfs "$disk";   "$@" || echo "exit $?"
        mount -o remount,rw,size=900k "$disk"; "$@" || echo "exit $?"
        mount -o remount,size=99m "$disk";    "$@" --json
        cp -r "$disk/out" "$kept"
    """
    (disk := tmp_path / "disk").mkdir()
    done = in_namespace(script, disk, out, *COMMAND, "segment", clean[0], disk / "out", *OPTIONS)
    unwritable, full, resumed = done.stdout.splitlines()
    assert (unwritable, full) == ("exit 2", "exit 1")
    assert "cannot be written: Read-only file system" in done.stderr
    assert "No space left on device. Finished tiles are kept" in done.stderr
    assert "Traceback" not in done.stderr
    assert json.loads(resumed)["tiles"]["reused"] > 0
    assert files_of(out) == clean[1]


def test_a_read_only_install_with_no_home_still_runs_and_caches(clean, tmp_path):
    script = 'mount --bind "$1" "$1"; mount -o remount,ro,bind "$1"; shift; exec "$@"'
    env = {"PATH": os.environ["PATH"], "HOME": "/proc/none", "TMPDIR": str(tmp_path)}
    options = {"method": "local", "iterations": 2}
    line = [sys.executable, "-m", "tilegraph", "denoise", clean[0], tmp_path / "a.zarr"]
    line += [f"--{key}={value}" for key, value in options.items()]
    done = in_namespace(script, Path(tilegraph.__file__).parent, *line, env=env)
    assert done.returncode == 0, done.stderr
    assert "Compiling kernels" in done.stderr
    assert any(tmp_path.glob("tilegraph-kernels-*/**/*.nbi"))
    assert files_of(tmp_path / "a.zarr") == files_of(
        run("denoise", clean[0], tmp_path / "b.zarr", **options).path
    )
