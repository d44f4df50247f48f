"""How long the commands take to start."""

import os
import subprocess
import sys
import tempfile

from PIL import Image
from timing import best_seconds

from benchmarks.commands import quickest
from benchmarks.setting import Bench, row


def start(bench: Bench) -> None:
    row("`--help`", f"{best_seconds(lambda: _tilegraph('--help')):.2f} s")

    Image.fromarray(bench.sample).save(file := bench.folder / "megapixel.png")
    run = quickest([bench.ours.run("denoise", file) for _ in range(3)])
    row("`denoise`, 1 megapixel", f"{run.seconds:.1f} s")

    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as out:
        seconds = best_seconds(lambda: _tilegraph("demo", out, "-q", NUMBA_CACHE_DIR=cache), 1)
    row("`demo`, with the first compilation", f"{seconds:.0f} s")


def _tilegraph(*arguments: str, **environment: str) -> None:
    line = [sys.executable, "-m", "tilegraph", *arguments]
    subprocess.run(line, env=os.environ | environment, capture_output=True, check=True)


PARTS = [start]
