"""Time a command of this checkout or of release 0.1.0, from its start to its exit."""

import compileall
import io
import itertools
import json
import subprocess
import sys
import tarfile
import tempfile
import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

CHECKOUT = Path(__file__).resolve().parents[2]
RELEASE_COMMIT = "3906860"  # 0.1.0
_MEMORY_INTERVAL = 0.1  # seconds between looks at the memory
_LOOKS_PER_LISTING = 10  # of the processes whose memory counts


@dataclass(frozen=True)
class Measured:
    seconds: float
    cpu_seconds: float
    gigabytes: float  # the peak of all its processes together
    summary: dict[str, Any]  # what the command printed for --json

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s ({self.cpu_seconds:.1f} s of CPU), {self.gigabytes:.2f} GB"


@dataclass(frozen=True)
class Version:
    """A version of tilegraph. All versions run on the libraries of this Python."""

    code: Path  # the folder that holds the package
    scratch: Path

    def __post_init__(self) -> None:
        # As pip does on installing. Else PYTHONDONTWRITEBYTECODE would add half a second to a run.
        compileall.compile_dir(self.code / "tilegraph", quiet=1)

    @classmethod
    def from_history(cls, commit: str, scratch: Path) -> "Version":
        code = scratch / commit
        if not code.exists():
            archive = subprocess.check_output(["git", "archive", commit], cwd=CHECKOUT)
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(code, filter="data")
        return cls(code, scratch)

    def run(self, command: str, source: Path, *options: object, out: str = "") -> Measured:
        """Run a command into a new output, which is removed afterwards."""
        out = out or ("out" if command == "segment" else "out.zarr")
        with tempfile.TemporaryDirectory(dir=self.scratch) as folder:
            arguments = [command, source, Path(folder, out), "-q", "--json", *options]
            return self.python("-m", "tilegraph", *arguments)

    def python(self, *arguments: object) -> Measured:
        """Run Python where it imports this version. It must print one JSON object."""
        with tempfile.TemporaryFile() as printed, ThreadPoolExecutor(1) as watcher:
            line = [sys.executable, *map(str, arguments)]
            cpu_before = _cpu_seconds_of_children()
            started = time.perf_counter()
            process = subprocess.Popen(line, stdout=printed, cwd=self.code)
            ended = threading.Event()
            peak = watcher.submit(_peak_bytes, psutil.Process(process.pid), ended)
            try:
                process.wait()
            finally:
                ended.set()
            seconds = time.perf_counter() - started
            if process.returncode:
                raise SystemExit(f"This failed in {self.code}: {' '.join(line)}")
            printed.seek(0)
            cpu_seconds = _cpu_seconds_of_children() - cpu_before
            return Measured(seconds, cpu_seconds, peak.result() / 1e9, json.load(printed))


def quickest(runs: Sequence[Measured]) -> Measured:
    return min(runs, key=lambda run: run.seconds)


def _peak_bytes(process: psutil.Process, ended: threading.Event) -> int:
    """Listing the children is slow, and would take from the cores under test if done each time."""
    peak = 0
    family = [process]
    for look in itertools.count():
        with suppress(psutil.Error):
            if look % _LOOKS_PER_LISTING == 0:
                family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(member.memory_info().rss for member in family))
        if ended.wait(_MEMORY_INTERVAL):
            break
    return peak


def _cpu_seconds_of_children() -> float:
    times = psutil.Process().cpu_times()
    return times.children_user + times.children_system
