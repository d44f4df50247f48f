"""Time and memory of four commands at a usual size, and at ten times its pixels.

Usage: growth.py SLIDE --folder DIR [--side 10240] [--only label ...] [--tile N] [--workers N].
A command's fixed time is that of a slide of one small tile, and is taken off both for the last ratio.
"""

import argparse
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from common import TILEGRAPH, header, mosaic, row

_TIMES = 10
_TINY = 1024  # pixels
_FUNCTIONS = """
from scipy import ndimage

def blur(block):
    return ndimage.uniform_filter(block, 5)

def dark_spots(block):
    return ndimage.label(block < 110)[0]
"""
_GREY = "--channels", 0
COMMANDS = {
    "segment": ("segment", "out"),
    "denoise": ("denoise", "out.zarr"),
    "label": ("label", "out.zarr", *_GREY, "--threshold", 170),
    "apply": ("apply", "out.zarr", *_GREY, "--function", "functions:blur", "--halo", 2),
    "apply --labels": (
        "apply",
        "out.zarr",
        *_GREY,
        "--function",
        "functions:dark_spots",
        "--labels",
    ),
}


class Usage(NamedTuple):
    seconds: float
    cpu: float  # seconds
    memory: float  # the peak, in GB


def measure(title: str, slide: Path, options: list[object]) -> Usage:
    """One process does all the work, so that the system's account of it is the whole."""
    command, out, *more = COMMANDS[title]
    line = [*TILEGRAPH, command, slide, out, *more, *options, "--processes", 0, "--quiet"]
    with tempfile.TemporaryDirectory(dir=slide.parent) as folder:
        Path(folder, "functions.py").write_text(_FUNCTIONS)
        with tempfile.TemporaryFile("w+") as said:
            started = time.perf_counter()
            process = subprocess.Popen(list(map(str, line)), cwd=folder, stdout=said, stderr=said)
            _, status, used = os.wait4(process.pid, 0)
            seconds = time.perf_counter() - started
            process.returncode = os.waitstatus_to_exitcode(status)
            if process.returncode:
                said.seek(0)
                raise SystemExit(f"{title} failed:\n{said.read()}")
    unit = 1 if sys.platform == "darwin" else 1024  # bytes
    return Usage(seconds, used.ru_utime + used.ru_stime, used.ru_maxrss * unit / 1e9)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("slide", type=Path)
    parser.add_argument("--folder", type=Path, required=True, help="for the mosaics")
    parser.add_argument("--side", type=int, default=10240, help="of the usual size, in pixels")
    parser.add_argument("--only", nargs="+", choices=COMMANDS, default=list(COMMANDS))
    parser.add_argument("--tile", type=int, help="default: each command's own for each size")
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    sides = _TINY, arguments.side, math.ceil(arguments.side * math.sqrt(_TIMES) / 1024) * 1024
    tiny, *slides = (mosaic(arguments.slide, arguments.folder.resolve(), side) for side in sides)
    options = ["--workers", arguments.workers, *(("--tile", arguments.tile) * bool(arguments.tile))]
    print(f"{sides[1]} against {sides[2]} pixels square: {(sides[2] / sides[1]) ** 2:.1f} times")
    header("Command", "Time", "Ratio", "Processor time", "Ratio, less the fixed", "Memory", "Ratio")
    for title in arguments.only:
        measure(title, tiny, options)  # compiles
        fixed, usual, large = (measure(title, slide, options) for slide in (tiny, *slides))
        row(
            f"`{title}`",
            f"{usual.seconds:.1f} s, {large.seconds:.1f} s",
            f"{large.seconds / usual.seconds:.1f}",
            f"{usual.cpu:.1f} s, {large.cpu:.1f} s",
            f"{(large.cpu - fixed.cpu) / (usual.cpu - fixed.cpu):.1f}",
            f"{usual.memory:.2f} GB, {large.memory:.2f} GB",
            f"{large.memory / usual.memory:.2f}",
        )


if __name__ == "__main__":
    main()
