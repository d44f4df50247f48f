"""Run steps in tests: tiled on disk without a cluster, whole in memory, or by the command line."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from tilegraph.engine import Engine
from tilegraph.engine.ingest import read_into_memory
from tilegraph.engine.resume.pool import InlinePool
from tilegraph.engine.resume.runner import Runner
from tilegraph.io.formats.open import open_source
from tilegraph.io.image import Image
from tilegraph.workflow.compute import Compute
from tilegraph.workflow.in_memory import solve_whole
from tilegraph.workflow.options import Options
from tilegraph.workflow.recipe import load_recipe
from tilegraph.workflow.run import Run

COMMAND = [sys.executable, "-m", "tilegraph"]


def run(recipe, source, out, *, pool=None, **keywords):
    """`tg.run` with its tasks in this thread."""
    options = Options(**{k: keywords.pop(k) for k in Options.model_fields if k in keywords})
    with Compute(options, pool=pool or InlinePool()) as compute:
        return Run(load_recipe(recipe, keywords), options, compute)(source, out)


def pixels(path):
    """A file or array as (channel, depth, y, x)."""
    return read_into_memory(open_source(path)).pixels


def tiled(recipe, source, tile=64, **keywords):
    """The output of a tiled run, as (channel, depth, y, x)."""
    with tempfile.TemporaryDirectory() as folder:
        return pixels(run(recipe, source, Path(folder, "out.zarr"), tile=tile, **keywords).path)


def whole(recipe, source, axes=None, **params):
    """The output of one solve in memory, as (channel, depth, y, x)."""
    opened = open_source(source, axes=axes)
    raster = read_into_memory(opened)
    image, _ = solve_whole(recipe, Image(opened.meta, (raster,)), **params)
    return image.levels[0].read_all()


def assert_identical(actual, expected):
    """Bit for bit."""
    assert actual.dtype == expected.dtype
    np.testing.assert_array_equal(actual, expected)
    assert actual.tobytes() == expected.tobytes()


def engine_on(folder, tile=(1, 64, 64), pool=None, stack=None):
    """An engine that stores its tiles in `folder`; a second one on the same folder resumes."""
    return Engine(Runner(pool or InlinePool(), Path(folder)), tile, stack)


def command(*arguments, **keywords):
    """Run `tilegraph` in a process of its own."""
    line = [*COMMAND, *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, timeout=500, **keywords)


def files_of(output):
    """The bytes of an output's files, but for the two that hold timings."""
    files = (file for file in Path(output).rglob("*") if file.is_file())
    timed = ("summary.json", "report.html")
    return {str(f.relative_to(output)): f.read_bytes() for f in files if f.name not in timed}


def wait_for(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it did not happen"
        time.sleep(0.02)
