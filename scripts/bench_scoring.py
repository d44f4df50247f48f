"""What `segment` spends on measuring, and how much of a first run a change of threshold takes.

Usage: bench_scoring.py SLIDE [--peer TILEGRAPH] [--workers N]. TILEGRAPH is the command of another
release. mosaic.py makes a slide of any size.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

OURS = [sys.executable, "-m", "tilegraph"]


def segment(title: str, command: list[str], *arguments: object) -> float:
    """Run it, print a line of figures, and return its wall-clock seconds."""
    line = [*command, "segment", *map(str, arguments), "--json", "--quiet"]
    started = time.perf_counter()
    with subprocess.Popen(line, stdout=subprocess.PIPE) as process:
        assert process.stdout
        printed = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - started
    if status:
        raise SystemExit(f"failed: {' '.join(line)}")
    summary = json.loads(printed)
    steps = ", ".join(f"{step} {took:.1f}" for step, took in summary["timings"].items())
    print(
        f"{title}: {seconds:.1f} s ({steps}), {usage.ru_utime + usage.ru_stime:.1f} s of CPU, "
        f"{usage.ru_maxrss / 1e3:.0f} MB, {summary['nuclei']:,} nuclei"
    )
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("slide")
    parser.add_argument("--peer")
    parser.add_argument("--workers", default=2)
    given = parser.parse_args()
    options = "--stain", "ihc", "--workers", given.workers  # so that any slide is graded
    with tempfile.TemporaryDirectory() as folder:
        if given.peer:
            segment("peer", [given.peer], given.slide, Path(folder, "peer"), *options)
        same = given.slide, Path(folder, "out"), *options
        first = segment("first run", OURS, *same)
        second = segment("other thresholds", OURS, *same, "--dab", "0.2,0.4,0.6", "--overwrite")
    print(f"scoring again takes {second / first:.0%} of the first run")


if __name__ == "__main__":
    main()
