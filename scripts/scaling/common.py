"""What the scripts of this folder share: processes, mosaics and tables."""

import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

TILEGRAPH = [sys.executable, "-m", "tilegraph"]
_SCRIPTS = Path(__file__).resolve().parents[1]


def tidy_up_when_ended() -> None:
    """Let `kill` unwind a script as Ctrl-C does, so that it leaves no process or namespace."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)


@contextmanager
def running(line: Sequence[object], **options: object) -> Iterator[psutil.Popen]:
    """A process that is killed at the end of the block, with any that it has started."""
    process = psutil.Popen(list(map(str, line)), **options)
    try:
        yield process
    finally:
        with suppress(psutil.NoSuchProcess):
            for member in (*process.children(recursive=True), process):
                with suppress(psutil.NoSuchProcess):
                    member.kill()
        process.wait()


def wait_until(condition: Callable[[], object], what: str, seconds: float = 300) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise SystemExit(f"Waited {seconds:.0f} s in vain for {what}.")
        time.sleep(0.1)


def cpu_seconds(process: psutil.Process) -> float:
    times = process.cpu_times()
    return times.user + times.system


def mosaic(slide: Path, folder: Path, side: int) -> Path:
    """A square of mirrored copies of the slide, under the name that the benchmarks give it."""
    path = folder / f"{slide.stem}-{side}-{side}.tif"
    if not path.exists():
        draft = path.with_suffix(".draft.tif")
        line = [sys.executable, _SCRIPTS / "mosaic.py", slide, draft, str(side)]
        subprocess.run(line, check=True)
        draft.rename(path)
    return path


def header(*titles: str) -> None:
    """Begin a Markdown table."""
    print()
    row(*titles)
    print("|" + "---|" * len(titles))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
