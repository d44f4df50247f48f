"""Stop a run at each of its file operations in turn, resume it, and compare it with a clean run.

    python scripts/fault_sweep.py               # every operation, with each of the three faults
    python scripts/fault_sweep.py --points 40   # a seeded sample

A file operation is the opening of a file for writing, a rename, a deletion, the making or removal of
a folder, or a flush. The faults are:

    kill        the process ends just before the operation
    full disk   this operation and all later ones that need space fail; the run must say so
    power cut   a kill, and each file that was not flushed is emptied or filled with zeros

Each faulty run is a fork of this process, so it needs Linux or macOS. The inputs are synthetic.
"""

import argparse
import errno
import hashlib
import json
import logging
import os
import random
import shutil
import sys
import tempfile
import threading
import traceback
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

import tilegraph as tg
from tilegraph.engine.resume import flusher, ledger
from tilegraph.engine.resume.pool import InlinePool
from tilegraph.workflow.batch import arriving
from tilegraph.workflow.batch.run import Batch
from tilegraph.workflow.compute import Compute
from tilegraph.workflow.options import Options
from tilegraph.workflow.recipe import load_recipe
from tilegraph.workflow.run import Run

FAULTS = ("kill", "full disk", "power cut")
NEEDS_SPACE = ("open", "os.mkdir", "fsync")
OPERATIONS = (*NEEDS_SPACE, "os.rename", "os.remove", "os.rmdir")
STOPPED, FINISHED, CRASHED = 10, 11, 12  # a faulty run's exit codes
DENOISE = {"method": "local", "iterations": 2, "sigma": 10}


def run(recipe, source, out, settings, **options):
    chosen = Options(tile=64, workers=1, **options)
    Run(load_recipe(recipe, settings), chosen, Compute(chosen, pool=InlinePool()))(source, out)


def batch():
    options = Options(tile=64, workers=1)
    counts = Batch("denoise", DENOISE, options, Compute(options, pool=InlinePool()))("in", "out")
    if counts["failed"] or counts["later"]:
        raise tg.TilegraphError(f"the batch is not complete: {counts}")


def save_noise(name, seed, shape=(64, 150)):
    Path(name).parent.mkdir(exist_ok=True)
    Image.fromarray(np.random.default_rng(seed).integers(1, 256, shape, np.uint8)).save(name)


def save_slide():
    """A disc of tissue on glass, with round nuclei."""
    y, x = np.indices((64, 128))
    tissue = np.hypot((y - 32) / 28, (x - 64) / 50) < 1
    nuclei = tissue & (np.hypot(y % 24 - 12, x % 24 - 12) < 7)
    amounts = ndimage.gaussian_filter(
        np.stack([0.1 * tissue + 0.6 * nuclei, 0.1 * tissue], -1), (1, 1, 0)
    )
    density = amounts @ [(0.65, 0.70, 0.29), (0.07, 0.99, 0.11)]
    Image.fromarray(np.uint8(240 * 10**-density)).save("in.png")


def save_noisy_image():
    save_noise("in.png", 0)


def save_batch_inputs():
    save_noise("in/a.png", 1, (20, 30))
    save_noise("in/b.png", 2, (20, 30))


def make_old_output():
    save_noisy_image()
    run("convert", "in.png", "out.zarr", {}, ngff="0.4")
    Path("out.zarr/notes.txt").write_text("a user's file")


def make_old_batch():
    """One input has moved since, and a new file has taken its place. The other has changed."""
    save_batch_inputs()
    batch()
    Path("in/a.png").rename("in/c.png")
    save_noise("in/a.png", 3, (20, 30))
    save_noise("in/b.png", 4, (20, 30))
    for output in Path("out").glob("*.zarr"):
        (output / "notes.txt").write_text("a user's file")


@dataclass(frozen=True)
class Scenario:
    prepare: Callable[[], None]
    command: Callable[[], None]
    flush_each_pass: bool = False  # as a long run does


SCENARIOS = {
    "segment": Scenario(save_slide, lambda: run("slide", "in.png", "out", {}, mpp=0.5)),
    "denoise to zarr": Scenario(
        save_noisy_image, lambda: run("denoise", "in.png", "out.zarr", DENOISE)
    ),
    "denoise to TIFF": Scenario(
        save_noisy_image, lambda: run("denoise", "in.png", "out.tif", DENOISE), flush_each_pass=True
    ),
    "denoise --overwrite": Scenario(
        make_old_output, lambda: run("denoise", "in.png", "out.zarr", DENOISE, overwrite=True)
    ),
    "batch": Scenario(save_batch_inputs, batch),
    "batch of changed inputs": Scenario(make_old_batch, batch),
}


class Disk:
    """Watches the file operations of this process in the working folder, and fails at one."""

    def __init__(self, fault, point):
        self.count = 0
        self._fault = fault
        self._point = point
        self._folder = os.getcwd()
        self._turn = threading.RLock()
        self._ending = False
        self._flushed = {version_of(file.stat()) for file in all_files()}
        sys.addaudithook(self._audit)
        os.fsync = self._fsync

    def _audit(self, event, arguments):
        if event not in OPERATIONS or isinstance(arguments[0], int):
            return
        if event == "open" and not arguments[2] & (os.O_WRONLY | os.O_RDWR):
            return
        path = os.path.abspath(os.fsdecode(arguments[0]))
        if path.startswith(self._folder) and not (event == "os.mkdir" and os.path.isdir(path)):
            self._operation(event, path)

    def _fsync(self, descriptor):
        self._operation("fsync", None)
        self._flushed.add(version_of(os.fstat(descriptor)))

    def _operation(self, event, path):
        with self._turn:  # other threads wait here while the power is cut
            if self._ending:
                return
            self.count += 1
            if self.count <= self._point:
                return
            if self._fault != "full disk":
                self.stop()
            if event in NEEDS_SPACE:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), path)

    def stop(self, code=STOPPED):
        with self._turn:
            self._ending = True
            if self._fault == "power cut":
                self._spoil_unflushed()
            os._exit(code)

    def _spoil_unflushed(self):
        # Some points spoil only part of the files: a record may survive without its data.
        chance = random.Random(self._point)
        share = chance.choice([1, 0.5])
        for file in all_files():
            try:
                status = file.stat()
                if version_of(status) not in self._flushed and chance.random() < share:
                    file.write_bytes(bytes(chance.choice([0, status.st_size])))
            except FileNotFoundError:  # another thread's rename was under way
                continue


def version_of(status):
    return status.st_ino, status.st_size, status.st_mtime_ns


def all_files():
    return sorted(Path(top, name) for top, _, names in os.walk(".") for name in names)


def faulty_run(scenario, fault, point):
    """Returns how the run ended, and how many operations it made if it finished."""
    reading, writing = os.pipe()
    child = os.fork()
    if child == 0:
        disk = Disk(fault, point)
        try:
            scenario.command()
            os.write(writing, str(disk.count).encode())
            disk.stop(FINISHED)
        except tg.TilegraphError as error:
            if fault == "full disk" and error.exit_code == 1:
                disk.stop()
            traceback.print_exc()
        except BaseException:
            traceback.print_exc()
        os._exit(CRASHED)
    os.close(writing)
    with os.fdopen(reading) as pipe:
        count = int(pipe.read() or 0)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), count


def snapshot():
    """What a user would find: each file's checksum, without what differs between clean runs."""
    found = {}
    for file in all_files():
        if "published" in file.parts or (".rows" in file.parts and file.suffix != ".json"):
            continue  # a batch's notes of every version of its tables
        found[str(file)] = hashlib.sha256(steady_content(file)).hexdigest()
    return found


def steady_content(file):
    if file.name == "report.html":  # holds timings
        return file.read_bytes()[-10:]
    if file.suffix == ".tif":  # holds a random identifier
        return tg.open(file)[...].tobytes()
    if file.name in ("summary.json", ".out.tif.json"):
        record = json.loads(file.read_bytes())
        return json.dumps(record | {"timings": None, "marks": None}).encode()
    return file.read_bytes()


class Bench:
    """One scenario in the working folder, with its starting state and its clean result."""

    def __init__(self, scenario, keep):
        self._scenario = scenario
        self._start = keep
        self._activate()
        empty_working_folder()
        scenario.prepare()
        shutil.copytree(".", keep)
        scenario.command()  # also loads all that the forks will need
        self._clean = snapshot()
        self._reset()
        _, self.operations = faulty_run(scenario, "kill", sys.maxsize)

    def attempt(self, fault, point):
        """Returns whether the fault struck, and what is wrong afterwards, if anything."""
        self._reset()
        ending, _ = faulty_run(self._scenario, fault, point)
        if ending not in (STOPPED, FINISHED):
            return True, "the run did not end with a plain message"
        struck = ending == STOPPED or fault == "power cut"
        try:
            # A run that has said that it is done must have left nothing to the next.
            if ending == STOPPED or fault == "full disk":
                self._scenario.command()
            differing = {name for name, _ in snapshot().items() ^ self._clean.items()}
        except Exception as error:
            return struck, f"the resumed run failed: {error!r}"
        return struck, f"these differ: {sorted(differing)}" if differing else None

    def _activate(self):
        flusher.PAGE_SECONDS = 0.0 if self._scenario.flush_each_pass else 3600.0

    def _reset(self):
        self._activate()
        empty_working_folder()
        shutil.copytree(self._start, ".", dirs_exist_ok=True)


def empty_working_folder():
    for entry in Path().iterdir():
        shutil.rmtree(entry) if entry.is_dir() else entry.unlink()


def sweep(folder, names, points, seed):
    """Returns the count of faults that struck, by scenario and fault, and the failures."""
    (folder / "run").mkdir()
    os.chdir(folder / "run")
    benches = {name: Bench(SCENARIOS[name], folder / name) for name in names}
    plan = [
        (name, fault, point)
        for name, bench in benches.items()
        for fault in FAULTS
        for point in range(bench.operations + (fault == "power cut"))  # also after the last
    ]
    print({name: bench.operations for name, bench in benches.items()}, "operations", flush=True)
    random.Random(seed).shuffle(plan)
    struck = Counter()
    failures = []
    for number, (name, fault, point) in enumerate(plan[:points], 1):
        hit, wrong = benches[name].attempt(fault, point)
        struck[name, fault] += hit
        if wrong:
            failures.append(f"{name}, {fault} at operation {point}: {wrong}")
            print(failures[-1], flush=True)
        if number % 25 == 0:
            print(
                f"{number} of {len(plan[:points])}: {struck.total()} struck",
                file=sys.stderr,
                flush=True,
            )
    return struck, failures


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--points", type=int, help="how many to try; default: all")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", choices=SCENARIOS, action="append", help="one scenario")
    arguments = parser.parse_args()
    logging.getLogger("tilegraph").setLevel(logging.ERROR)
    arriving.WATCH_SECONDS = 0
    arriving._open_for_writing = set
    ledger._LONGEST_WAIT = 0  # a page for each tile, so that every run makes the same operations
    os.fsync = lambda _: None  # only `Disk` needs to know of flushes
    with tempfile.TemporaryDirectory() as folder:
        names = arguments.only or list(SCENARIOS)
        struck, failures = sweep(Path(folder).resolve(), names, arguments.points, arguments.seed)
    for name in names:
        print(f"{name}: " + ", ".join(f"{struck[name, fault]} {fault}" for fault in FAULTS))
    print(f"{struck.total()} faults struck, {len(failures)} failures")
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
