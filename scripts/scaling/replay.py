"""A recorded run, played through the real engine at any size, with tasks that sleep.

Two recordings of different sizes tell how each thing grows. What has grown little between them is
taken as fixed, and the rest goes on growing in a straight line with the pixels.
"""

import itertools
import math
import os
import pickle
import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import sleeping
from recording import Done, Pass, Recording, level_grid

from tilegraph.engine import Engine, Grid, Out
from tilegraph.engine.cluster.dask_pool import DaskPool
from tilegraph.engine.resume import storage
from tilegraph.engine.resume.clearing import CLEARING
from tilegraph.engine.resume.ledger import Entry
from tilegraph.engine.resume.packing import pack, pack_quickly
from tilegraph.engine.resume.runner import Runner
from tilegraph.io.image import Image, Meta
from tilegraph.io.storage.receipts import Receipt
from tilegraph.workflow.output.publish import Publisher
from tilegraph.workflow.run import Run

_FIXED_BELOW = 0.5  # what grows as a lower power of the pixels is nearer to fixed than to linear
# Work on the lattice grows on small slides, but it has 2048 x 2048 squares at most, as recorded.
_BOUNDED = "measure/lattice", "report/pictures"
_BY_BAND = "-join", "-share"  # such a pass has a task for each row of tiles of the pass it follows
_LEAST_WORK = 1e-4  # seconds
_LEAST_TILE = 1 / 4  # of a pass's largest; smaller ones are mostly overhead, and are not sampled


@dataclass(frozen=True)
class Model:
    """A command on a slide of `side` pixels square."""

    small: Recording
    large: Recording
    side: int

    @classmethod
    @cache
    def load(cls, file: Path, side: int) -> "Model":
        small, large = pickle.loads(file.read_bytes())
        if list(small.passes) != list(large.passes):
            raise SystemExit("The two recordings differ in their passes: record larger slides.")
        return cls(small, large, side)

    def power(self, small: float, large: float) -> float:
        """The power of the pixels by which something has grown."""
        growth = max(large, 1e-9) / max(small, 1e-9)
        return math.log(growth) / math.log((self.large.side / self.small.side) ** 2)

    def grown(self, small: float, large: float) -> float:
        if self.power(small, large) < _FIXED_BELOW:
            return large
        # Never faster than the pixels: that is the noise of the two measurements.
        slope = min(
            (large - small) / (self.large.side**2 - self.small.side**2), large / self.large.side**2
        )
        return large + slope * (self.side**2 - self.large.side**2)

    def driver(self, name: str, part: str) -> float:
        small, large = (one.driver.get(part, 0.0) for one in self._both(name))
        if part != "before" and (grid := self.large.passes[name].grid):
            return large * self.count(name) / len(grid)  # it is spent on each tile
        return large if name in _BOUNDED else self.grown(small, large)

    def grid(self, name: str) -> Grid:
        grid = self.large.passes[name].grid
        height, width = (math.ceil(n * self.side / self.large.side) for n in grid.shape[1:])
        return replace(grid, shape=(grid.shape[0], height, width))

    def meta(self, meta: Meta) -> Meta:
        return replace(meta, height=self.side, width=self.side)

    def count(self, name: str) -> int:
        """The tasks of a pass. If they are no tiles, they are fixed or follow the side or the area."""
        if self.large.passes[name].grid:
            return len(self.grid(name))
        if name.endswith(_BY_BAND):
            return self.grid(name.rpartition("-")[0]).counts[1]
        small, large = (len(one.levels[0]) for one in self._both(name))
        power = min(max(round(2 * self.power(small, large)), 0), 2)
        return round(large * (self.side / self.large.side) ** power)

    def samples(self, name: str, level: int) -> list[Done]:
        """The tasks that those of a level take after, with the seconds for one of their pixels."""
        recorded = self.large.passes[name]
        tasks = recorded.levels[min(level, 2)]
        least = _LEAST_TILE * max((task.pixels for task in tasks), default=0)
        tasks = [task for task in tasks if task.pixels >= least]
        if not tasks:
            return []
        longer = 1.0
        if name.endswith(_BY_BAND):
            tiled = name.rpartition("-")[0]
            longer = self.grid(tiled).counts[2] / self.large.passes[tiled].grid.counts[2]
        elif not recorded.grid and name not in _BOUNDED:
            small, large = (sum(t.seconds for t in one.levels[0]) for one in self._both(name))
            longer = self.grown(small, large) / large * len(tasks) / self.count(name)
        if longer > 1:
            tasks = [_enlarged(task, longer) for task in tasks]
        small, large = (sum(len(t.note) for t in one.levels[0]) for one in self._both(name))
        if recorded.kind == "gather" and self.power(small, large) < _FIXED_BELOW:
            share = pack(((), os.urandom(large // self.count(name))))  # of a sample of fixed size
            tasks = [task._replace(note=share) for task in tasks]
        return [task._replace(seconds=longer * task.seconds / task.pixels) for task in tasks]

    def _both(self, name: str) -> tuple[Pass, Pass]:
        return self.small.passes[name], self.large.passes[name]


def _enlarged(task: Done, factor: float) -> Done:
    """A task that does more also gets and returns more bytes."""
    given = os.urandom(round(factor * len(pickle.dumps(task.given))))
    note = pack_quickly(os.urandom(round(factor * len(task.note))))
    return task._replace(given=given, note=note)


def load_model(file: Path, side: int) -> None:
    """Have a process read the recordings before the run."""
    Model.load(file, side)


@dataclass
class Sleeper:
    """Stands in for a pass's job. It gives a receipt for each file that the real tasks wrote."""

    file: Path  # of the recordings
    side: int
    name: str
    job: Any  # the real one, which knows the tiles and where they go
    work: Path

    def __call__(self, task: int, given: Any) -> Entry:
        level, index = self.job.locate(task) if hasattr(self.job, "locate") else (0, task)
        samples, columns, areas, folders = self._levels[level]
        like = samples[index % len(samples)]
        sleeping.sleep(self.name, like.seconds * areas[index % len(areas)])
        row, column = divmod(index, columns)  # in folders as the real ones: of rows, or of shelves
        files = [Receipt(f"{folder}/c/{row}/{column}", 0, 0) for folder in folders[: like.files]]
        return Entry(task, files, like.note)

    @cached_property
    def _levels(self) -> list[tuple[list[Done], int, list[int], list[str]]]:
        model = Model.load(self.file, self.side)
        shelves = [f"{self.work}/tiles/{self.name}.{n}.shelf" for n in range(8)]
        levels = []
        for level, arrays in enumerate(getattr(self.job, "arrays", [[]])):
            folders = [str(array.path) for array in arrays if array] + shelves
            columns, areas = 1000, [1]
            if model.large.passes[self.name].grid:
                columns, areas = _areas(level_grid(self.job, level))
            if model.large.passes[self.name].kind != "map_many":
                columns = storage._IN_A_FOLDER
            levels.append((model.samples(self.name, level), columns, areas, folders))
        return levels


def _areas(grid: Grid) -> tuple[int, list[int]]:
    """The tiles in a row, and the pixels of each tile of a plane."""
    heights, widths = (
        [min(tile, side - at) for at in range(0, side, tile)]
        for tile, side in zip(grid.tile[1:], grid.shape[1:], strict=True)
    )
    return len(widths), [height * width for height in heights for width in widths]


def _delete(task: int, seconds: float) -> Entry:
    """Stands in for the job that deletes a folder of intermediates."""
    sleeping.sleep(CLEARING, seconds)
    return Entry(task, [], pack_quickly(None))


def _touch(file: str) -> None:
    try:
        os.close(os.open(file, os.O_CREAT))
    except FileNotFoundError:
        os.makedirs(os.path.dirname(file))
        _touch(file)


class SleepingPool(DaskPool):
    file: Path
    side: int
    deletions: list[float]  # the seconds for each folder of intermediates that is still there

    def run(self, name: str, job: Any, tasks: Any, count: int, scratch: Any, at_once: Any) -> Any:
        if name == CLEARING:
            deletions, self.deletions = self.deletions, []
            return super().run(name, _delete, enumerate(deletions), count, scratch, at_once)
        sleeper = Sleeper(self.file, self.side, name, job, scratch)
        return super().run(name, sleeper, tasks, count, scratch, at_once)


@dataclass(frozen=True)
class Replay(Run):
    """A real run, from its lock to its published output, with the recorded passes for its steps."""

    model: Model | None = None
    spans: dict[str, tuple[float, float]] = field(default_factory=dict)
    """For each pass, the seconds that the driver worked alone before it, and that it then took."""
    pauses: list[float] = field(default_factory=list)
    """Seconds in which the simulation stood still."""

    def _run_steps(self, runner: Runner, source: Any, publisher: Publisher, findings: Any) -> None:
        self._play_thread(Engine(runner), publisher, "")
        self._leave_files(runner)

    def _play_thread(self, engine: Engine, publisher: Publisher, thread: str) -> None:
        """The passes of one of the driver's threads, which may start others."""
        blocks: dict[str, ExitStack] = {}
        for name, recorded in self.model.large.passes.items():
            if recorded.thread != thread:
                continue
            began = time.perf_counter()
            # A thread ends on copying text into a file, which leaves the GIL free.
            spend = time.sleep if recorded.kind == "rest" else _work
            spend(self.model.driver(name, "before") + self.model.driver(name, "where"))
            started = time.perf_counter()
            if recorded.kind == "meanwhile":
                work = partial(self._play_thread, engine, publisher, name)
                blocks[name] = ExitStack()
                blocks[name].enter_context(engine.meanwhile(work))
            elif recorded.kind == "join":
                blocks.pop(recorded.joins).close()
            elif recorded.levels:
                self._play(engine, name, recorded, publisher)
            self.spans[name] = started - began, time.perf_counter() - started

    def _leave_files(self, runner: Runner) -> None:
        """Make an empty file for each of the output's, with the clock stopped.

        The tasks' sleeps have paid for writing them, and one process cannot write for a thousand.
        """
        began = time.perf_counter()
        for file in runner.output_receipts:
            _touch(file)
        os.sync()
        (runner.work / "tiles").mkdir(exist_ok=True)
        each = self.model.large.seconds_to_delete
        runner.pool.deletions = [files * each for files in runner.intermediate_folders.values()]
        self.pauses.append(time.perf_counter() - began)

    def _play(self, engine: Engine, name: str, recorded: Pass, publisher: Publisher) -> None:
        count = self.model.count(name)
        givens = _Givens(self.model, name, count)
        if recorded.kind == "each":
            return self._consume(name, engine.each(name, id, givens), count)
        grid = self.model.grid(name)
        engine = replace(engine, tile=grid.tile)
        options = {"given": givens.__getitem__}
        if recorded.wanted is not None and not recorded.wanted.all():
            pattern = itertools.cycle(recorded.wanted.tolist())
            options["where"] = lambda _: next(pattern)
        if recorded.kind == "gather":
            return self._consume(name, engine.gather(name, id, grid.shape, **options), count)
        places = [
            out if isinstance(out, Out) else (out[0], self.model.meta(out[1]))
            for out in recorded.outs
        ]
        outs = [place if isinstance(place, Out) else publisher.place(*place) for place in places]
        results, _ = engine.map_many(name, id, grid.shape, outs, **options)
        for place, stored in zip(places, results, strict=True):
            if not isinstance(place, Out):
                publisher.save(engine, place[0], Image(place[1], (stored,)))

    def _consume(self, name: str, results: Iterator[Any], count: int) -> None:
        cost = _Cost(self.model.driver(name, "results") / count)
        for _ in results:
            cost.pay()


class _Cost:
    """The driver's seconds for each of many things. They add up until they can be timed."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._owed = 0.0

    def pay(self) -> None:
        self._owed += self._seconds
        if self._owed > _LEAST_WORK:
            _work(self._owed)
            self._owed = 0.0


class _Givens:
    """What the driver sends with each task, at the cost that it had."""

    def __init__(self, model: Model, name: str, count: int) -> None:
        self._samples = [task.given for task in model.samples(name, 0)]
        self._cost = _Cost(model.driver(name, "given") / count)
        self._count = count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> Any:
        self._cost.pay()
        return self._samples[index % len(self._samples)]


def _work(seconds: float) -> None:
    """Hold the interpreter, as the driver's work does while the client's thread wants it too."""
    if seconds:
        end = time.thread_time() + seconds
        while time.thread_time() < end:
            pass
