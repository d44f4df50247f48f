"""One recipe over many inputs, several at a time on the same workers."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from tilegraph.engine.progress import Progress, TileCounts, Watcher
from tilegraph.errors import InputError
from tilegraph.io.storage.files import is_network_failure
from tilegraph.io.storage.paths import as_path
from tilegraph.workflow.batch.arriving import arriving
from tilegraph.workflow.batch.columns import Columns
from tilegraph.workflow.batch.inputs import list_inputs
from tilegraph.workflow.batch.items import Item
from tilegraph.workflow.batch.moves import is_settled, name_outputs
from tilegraph.workflow.batch.rows import Row, Rows, identity_of
from tilegraph.workflow.batch.scenes import Survey
from tilegraph.workflow.batch.table import Tables
from tilegraph.workflow.batch.worker import Outcome, Worker
from tilegraph.workflow.compute import Compute
from tilegraph.workflow.options import Options
from tilegraph.workflow.output.layouts import layout_of
from tilegraph.workflow.run import explain

_INPUTS_PER_CORE = 2  # so that the cores have tiles while an input is opened or published
_MOST_AT_ONCE = 32
_TABLE_SECONDS = 60  # between updates of the tables
log = logging.getLogger("tilegraph")
_current = threading.local()


@dataclass
class Batch:
    recipe: str
    settings: Mapping[str, Any]
    options: Options
    compute: Compute
    suffix: str = ".ome.zarr"  # of each output, if that is one image
    watcher: Watcher | None = None
    label: Callable[[str], str] = str  # how errors name a setting
    allow_code: bool = False  # the recipe and the manifest may name functions

    def __call__(self, inputs: Any, out: Any, shard: tuple[int, int] = (0, 1)) -> dict[str, Any]:
        """Returns how many inputs were `ok`, `unchanged`, `failed` and left for `later`.

        `shard` is `(i, n)`, to do every nth input from the ith.
        """
        outdir = as_path(out)
        rows = Rows(outdir)
        columns = Columns(
            self.recipe, self.settings, self.options, as_path(inputs), self.allow_code
        )
        suffix = "" if any(step.folder for step in columns.steps.values()) else self.suffix
        worker = Worker(columns, self.compute, rows, lambda name: outdir / f"{name}{suffix}")
        with self._threads(worker) as threads:
            with _explaining_failures(outdir, begun=False):
                listed = columns.without_unknown(list_inputs(inputs, outdir, rows.names()))
                columns.check_recipe(listed, self.label)
                survey = Survey(listed, threads, split=self.options.scene is None)
                files = survey.with_plates_split(listed)
                ours = files[shard[0] :: shard[1]]
                if self.options.dry_run:
                    return {"dry_run": True, "inputs": list(map(_described, survey.images(ours)))}
                if not listed:
                    log.warning("%s: holds no input", inputs)
                tables = Tables(rows, listed, overwrite=self.options.overwrite)
                tables.publish()  # finds an unwritable folder before any work
            with _explaining_failures(outdir, begun=True):
                ours, waiting = _without_arriving(ours)
                items = survey.images(ours)
                jobs = _match_rows(items, files, survey, worker)
                outcomes = self._process(jobs, worker, threads, tables)
                tables.publish()
        return _counted([*outcomes, *[Outcome("later")] * waiting])

    def _process(
        self,
        jobs: list[tuple[Item, str, Row | None]],
        worker: Worker,
        threads: Executor,
        tables: Tables,
    ) -> list[Outcome]:
        futures = [threads.submit(_process_one, worker, *job) for job in jobs]
        outcomes = []
        unchanged = 0
        published = time.monotonic()
        for future in as_completed(futures):
            outcomes.append(future.result())
            unchanged += outcomes[-1].status == "unchanged"
            if self.watcher:
                self.watcher(Progress("inputs", len(outcomes), len(jobs), unchanged))
            if time.monotonic() - published > _TABLE_SECONDS:
                _publish_meanwhile(tables)
                published = time.monotonic()
        return outcomes

    @contextmanager
    def _threads(self, worker: Worker) -> Iterator[Executor]:
        """Each takes one input at a time. They all stop if the batch does."""
        threads = ThreadPoolExecutor(min(_INPUTS_PER_CORE * self.compute.cores, _MOST_AT_ONCE))
        log.addFilter(_name_the_input)
        try:
            yield threads
        except BaseException:
            worker.stopping.set()
            self.compute.stop()
            raise
        finally:
            threads.shutdown(cancel_futures=True)
            log.removeFilter(_name_the_input)


def _without_arriving(items: list[Item]) -> tuple[list[Item], int]:
    """The items that are ready, and how many are not."""
    waiting = arriving(item.path for item in items)
    for path in sorted(waiting):
        log.info("%s: is still being copied, and is left for the next run", path.name)
    ready = [item for item in items if item.path not in waiting]
    return ready, len(items) - len(ready)


def _match_rows(
    items: list[Item], all_files: list[Item], survey: Survey, worker: Worker
) -> list[tuple[Item, str, Row | None]]:
    """Each item with its output's name and its last row. A moved input's row gets its new path."""
    rows = worker.rows.read_all()
    for name, row in rows.items():
        if "fingerprint" not in row:  # 0.1.0 kept it in the output alone
            out = worker.locate(name)
            record = layout_of(out, folder=not out.suffix).last_record()
            row["fingerprint"] = record["input"] if record else None
    # Shards agree on who takes over which row, since each then looks at the inputs of all.
    rivals = items if is_settled(items, rows) else survey.images(all_files)
    names = name_outputs(rivals, rows, survey.fingerprint)
    jobs = []
    for item in items:
        name = names.get(item.key, item.key)
        previous = rows.get(name)
        if previous and previous["key"] != item.key:
            log.info("%s: has moved from %s, and keeps its result", item.path, previous["input"])
            previous |= identity_of(item)
            worker.rows.write(name, previous)
        jobs.append((item, name, previous))
    return jobs


def _process_one(worker: Worker, item: Item, name: str, previous: Row | None) -> Outcome:
    _current.title = item.title
    return worker.process(item, name, previous)


def _name_the_input(record: logging.LogRecord) -> bool:
    """Start each message with the input that its thread is working on."""
    if hasattr(_current, "title"):
        record.msg = f"{_current.title}: {record.getMessage()}"
        record.args = ()
    return True


def _publish_meanwhile(tables: Tables) -> None:
    """A table that is open in a spreadsheet, or has been edited, does not stop the night's work."""
    try:
        tables.publish()
    except (InputError, PermissionError) as error:
        log.warning("%s", error)


@contextmanager
def _explaining_failures(outdir: Path, *, begun: bool) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise explain(error, outdir, begun=begun) from error
    except Exception as error:
        if not is_network_failure(error):
            raise
        raise explain(OSError(str(error)), outdir, begun=True) from error


def _described(item: Item) -> str:
    return f"{item.path} --scene {item.scene}" if item.scene else str(item.path)


def _counted(outcomes: list[Outcome]) -> dict[str, Any]:
    statuses = Counter(outcome.status for outcome in outcomes)
    tiles = Counter(asdict(TileCounts()))
    for outcome in outcomes:
        tiles.update(outcome.result.tiles if outcome.result else {})
    counts = {status: statuses[status] for status in ("ok", "unchanged", "failed", "later")}
    return {"inputs": len(outcomes), **counts, "tiles": dict(tiles)}
