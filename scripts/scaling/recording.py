"""Record the passes of a real run: their tiles, what each took, and the driver's work around them.

The run is made in this thread, and stopped just before it is published. It is then resumed a few
times. That repeats all of the driver's work and none of the tiles', and the least time counts.
"""

import itertools
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

from tilegraph.engine import Engine, Grid, Out, core
from tilegraph.engine.resume.pool import perform
from tilegraph.io.image import Image, Meta
from tilegraph.io.storage.paths import list_files, remove
from tilegraph.steps.objects.bands import Numberer
from tilegraph.steps.scoring import lattice
from tilegraph.workflow import run as running
from tilegraph.workflow.compute import Compute
from tilegraph.workflow.options import Options
from tilegraph.workflow.output.destination import Destination
from tilegraph.workflow.output.layouts import WORK
from tilegraph.workflow.output.publish import Publisher
from tilegraph.workflow.recipe import load_recipe

OPTIONS = Options(workers=1, memory=4 * 10**9)
COMMANDS = {"segment": ("slide", "out"), "denoise": ("denoise", "out.zarr")}  # recipe and output
_RESUMES = 4


class Done(NamedTuple):
    """One task."""

    seconds: float  # of the processor
    pixels: int  # that its tile writes; 1 if it is no tile
    given: Any
    note: bytes
    files: int


@dataclass
class Pass:
    kind: str
    """The engine's method: map_many, gather or each. The other kinds have no tasks: "meanwhile"
    and "join" are where such a block begins and ends, and "rest" is the end of a thread's work."""
    thread: str  # of the driver: the title of its "meanwhile", or "" for the main one
    joins: str = ""  # the thread that a "join" waits for
    grid: Grid | None = None
    outs: list[Out | tuple[str, Meta]] = field(default_factory=list)  # an output's name and meta
    wanted: Any = None  # which tiles got a task, if some could be left out
    levels: dict[int, list[Done]] = field(default_factory=lambda: defaultdict(list))
    driver: dict[str, float] = field(default_factory=dict)
    """Seconds "before" the pass, and on its "where", "given" and "results"."""


@dataclass
class Recording:
    side: int
    passes: dict[str, Pass]  # in order; the last, "end", has only the driver's work before it
    seconds_to_delete: float  # of the processor, for one intermediate file


def record(command: str, slide: Path, side: int, tiles_for: int) -> Recording:
    """Of a slide `side` pixels square, cut into the tiles of one `tiles_for` pixels square."""
    recipe, name = COMMANDS[command]
    recorder = _Recorder(tiles_for)
    run = running.Run(load_recipe(recipe, {}), OPTIONS, Compute(OPTIONS, pool=recorder))
    with tempfile.TemporaryDirectory(dir=slide.parent) as folder, recorder.listening():
        for _ in range(1 + _RESUMES):
            with suppress(_UnpublishedError):
                run(slide, Path(folder, name))
        intermediates = Path(folder, name, WORK, "tiles")
        files = len(list_files(intermediates))
        started = time.thread_time()
        remove(intermediates)
        return Recording(side, recorder.passes, (time.thread_time() - started) / max(files, 1))


class _UnpublishedError(Exception):
    pass


class _Recorder:
    """The run's pool, and a clock that books the driver's time to what it is doing."""

    def __init__(self, tiles_for: int) -> None:
        self.passes: dict[str, Pass] = {}
        self._tiles_for = tiles_for
        self._places: dict[Path | None, tuple[str, Meta]] = {}
        self._title = ""  # of the pass that began last
        self._thread = ""
        self._threads = itertools.count(1)
        self._booked = Counter[tuple[str, str]]()
        self._since = 0.0

    def run(self, name: str, job: Any, tasks: Any, *_: Any) -> Iterator[Any]:
        recorded = self.passes[name]
        while task := next(tasks, None):
            self._lap()
            entry = perform(job, task)
            seconds = self._lap()
            level, index = job.locate(task[0]) if recorded.kind == "map_many" else (0, task[0])
            grid = level_grid(job, level) if recorded.kind != "each" else None
            pixels = grid.at(index).write.size if grid else 1
            done = Done(seconds, pixels, task[1], entry.note, len(entry.receipts))
            recorded.levels[level].append(done)
            yield entry

    def listening(self) -> ExitStack:
        stack = ExitStack()
        for owner, name, wrap in (
            (running.Run, "_run_steps", self._around_steps),
            (Engine, "map_many", self._around_pass),
            (Engine, "gather", self._around_pass),
            (Engine, "each", self._around_pass),
            (Engine, "meanwhile", self._around_meanwhile),
            (core, "select", self._around_select),
            (Publisher, "place", self._around_place),
            (running, "tile_for", self._around_tile_for),
        ):
            stack.enter_context(patch.object(owner, name, wrap(getattr(owner, name))))
        # As on any large slide: ids are joined by bands, and the lattice has its most squares.
        stack.enter_context(patch.object(Numberer, "_by_band", True))
        stack.enter_context(patch.object(lattice, "_SQUARE_UM", 0))
        stack.enter_context(patch.object(Destination, "finish", side_effect=_UnpublishedError))
        return stack

    def _lap(self) -> float:
        before, self._since = self._since, time.thread_time()
        return self._since - before

    def _around_steps(self, run_steps: Callable[..., None]) -> Callable[..., None]:
        def timed(*arguments: Any) -> None:
            self._booked.clear()
            self._threads = itertools.count(1)
            self._lap()
            run_steps(*arguments)
            self._mark("end", "rest")
            for (name, part), seconds in self._booked.items():
                driver = self.passes[name].driver
                driver[part] = min(driver.get(part, seconds), seconds)

        return timed

    def _around_pass(self, method: Callable[..., Any]) -> Callable[..., Any]:
        def timed(engine: Engine, name: str, *arguments: Any, **keywords: Any) -> Any:
            title = engine.prefix + name
            self._booked[title, "before"] = self._lap()
            self._title = title
            recorded = self.passes.setdefault(title, Pass(method.__name__, self._thread))
            if recorded.kind == "map_many":
                plain = [Out(out.dtype, out.channels) for out in arguments[2]]
                places = (self._places.get(out.path) for out in arguments[2])
                recorded.outs = [place or out for place, out in zip(places, plain, strict=True)]
            if keywords.get("given"):
                keywords["given"] = partial(self._timed_given, title, keywords["given"])
            results = method(engine, name, *arguments, **keywords)
            self._lap()
            return results if recorded.kind == "map_many" else self._stream(title, results)

        return timed

    def _timed_given(self, title: str, given: Callable[[int], Any], index: int) -> Any:
        self._lap()
        value = given(index)
        self._booked[title, "given"] += self._lap()
        return value

    def _stream(self, title: str, results: Iterator[Any]) -> Iterator[Any]:
        self._booked[title, "before"] += self._lap()
        for result in results:
            self._lap()
            yield result
            self._booked[title, "results"] += self._lap()
        self._lap()

    def _around_meanwhile(self, _: Callable[..., Any]) -> Callable[..., Any]:
        @contextmanager
        def timed(engine: Engine, work: Callable[[], Any]) -> Iterator[Future]:
            outer = self._thread
            title = f"meanwhile {next(self._threads)}"
            self._mark(title, "meanwhile")
            self._thread = title
            done = Future()
            done.set_result(work())
            self._mark(f"{title}, its own end", "rest")
            self._thread = outer
            yield done
            self._mark(f"{title}, joined", "join", joins=title)

        return timed

    def _mark(self, title: str, kind: str, joins: str = "") -> None:
        self._booked[title, "before"] = self._lap()
        self.passes.setdefault(title, Pass(kind, self._thread, joins))

    def _around_select(self, select: Callable[..., Any]) -> Callable[..., Any]:
        def timed(grid: Grid, halo: Any, where: Any) -> Any:
            recorded = self.passes[self._title]
            recorded.grid = grid
            select(grid, halo, where)  # among thousands of tiles, the caches are warm
            self._lap()
            wanted = select(grid, halo, where)
            if where:
                self._booked[self._title, "where"] = self._lap()
                recorded.wanted = wanted
            return wanted

        return timed

    def _around_place(self, place: Callable[..., Out]) -> Callable[..., Out]:
        def noted(publisher: Publisher, name: str, meta: Meta) -> Out:
            out = place(publisher, name, meta)
            if out.path:
                self._places[out.path] = name, meta
            return out

        return noted

    def _around_tile_for(self, tile_for: Callable[..., Any]) -> Callable[..., Any]:
        def as_if_large(image: Any, *arguments: Any) -> Any:
            meta = replace(image.meta, height=self._tiles_for, width=self._tiles_for)
            return tile_for(Image(meta, image.levels), *arguments)

        return as_if_large


def level_grid(job: Any, level: int) -> Grid:
    """The tiles of a pass, or of one level of the pyramid that it writes."""
    if not level:
        return getattr(job, "finest", job).grid
    return next(filter(None, job.arrays[level])).grid
