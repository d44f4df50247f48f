"""One recipe over many inputs, several at a time on the same workers."""

import logging
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from tilegraph.engine.progress import Progress, Watcher
from tilegraph.errors import HeldError, InputError, OtherInputError, TilegraphError
from tilegraph.io.storage.paths import as_path
from tilegraph.steps.base import Step
from tilegraph.workflow.batch.inputs import Item, arriving, beside, list_inputs, stamp
from tilegraph.workflow.batch.table import Table
from tilegraph.workflow.checking import checked, suggestion
from tilegraph.workflow.compute import Compute
from tilegraph.workflow.options import Options
from tilegraph.workflow.recipe import file_keys, load_recipe, steps_of
from tilegraph.workflow.result import Result
from tilegraph.workflow.run import Run

_ROW_OPTIONS = ("mpp", "axes")
_MOST_AT_ONCE = 32
_TABLE_SECONDS = 60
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
    _stopping: threading.Event = field(default_factory=threading.Event)

    def __call__(self, inputs: str, out: Any, shard: tuple[int, int] = (0, 1)) -> dict[str, Any]:
        """Returns how many inputs were `ok`, `unchanged`, `failed` and left for `later`."""
        outdir, folder = as_path(out), any(step.folder for step in self._steps.values())
        listed = self._known_columns(list_inputs(inputs, outdir), inputs)
        self._check_recipe(listed)
        items = listed[shard[0] :: shard[1]]
        counts = dict.fromkeys(("ok", "unchanged", "failed", "later"), 0)
        tiles = dict.fromkeys(("computed", "reused", "skipped"), 0)
        if self.options.dry_run:
            return {"dry_run": True, "inputs": [str(item.path) for item in items]}
        if not listed:
            log.warning("%s: holds no input", inputs)
        table, waiting = Table(outdir, listed), arriving(items)
        table.publish()  # finds an unwritable folder before any work
        written = time.monotonic()

        def work(item: Item) -> tuple[str, Result | None]:
            _current.name = item.path.name
            if item.name in waiting:
                log.info("is still being copied, and is left for the next run")
                return "later", None
            return self._process(
                item, outdir / (item.name + self.suffix * (not folder)), table, inputs
            )

        at_once = min(2 * self.compute.cores, _MOST_AT_ONCE)
        with _naming_messages(), self._threads(at_once) as threads:
            futures = [threads.submit(work, item) for item in items]
            for done, future in enumerate(as_completed(futures), 1):
                outcome, result = future.result()
                counts[outcome] += 1
                for key in result.tiles if result else ():
                    tiles[key] += result.tiles[key]  # type: ignore[union-attr]
                if self.watcher:
                    self.watcher(Progress("inputs", done, len(items), counts["unchanged"]))
                if time.monotonic() - written > _TABLE_SECONDS:
                    table.publish()
                    written = time.monotonic()
        table.publish()
        return {"inputs": len(items), **counts, "tiles": tiles}

    @cached_property
    def _steps(self) -> dict[str, Step]:
        return steps_of(self.recipe)

    def _is_file(self, column: str) -> bool:
        return any(column.rpartition(".")[2] in file_keys(step) for step in self._steps.values())

    def _check_recipe(self, items: list[Item]) -> None:
        """Before any work. A file that it requires, such as seeds, may be left to the rows."""
        files = {k: v for item in items for k, v in item.overrides.items() if self._is_file(k)}
        load_recipe(self.recipe, files | dict(self.settings), label=self.label)

    def _overrides(self, item: Item, inputs: str) -> dict[str, str]:
        """As recorded, to tell later if the row or a file that it names has been edited."""
        return {
            key: f"{value} {stamp(beside(as_path(inputs), value))}" if self._is_file(key) else value
            for key, value in item.overrides.items()
        }

    @contextmanager
    def _threads(self, count: int) -> Iterator[ThreadPoolExecutor]:
        threads = ThreadPoolExecutor(count)
        try:
            yield threads
        except BaseException:
            self._stopping.set()
            self.compute.stop()
            raise
        finally:
            threads.shutdown(cancel_futures=True)

    def _process(
        self, item: Item, out: Path, table: Table, inputs: str
    ) -> tuple[str, Result | None]:
        before, previous = stamp(item.path), table.row(item.name)
        overrides = self._overrides(item, inputs)
        edited = previous is not None and previous["overrides"] != overrides
        result, error = None, ""
        try:
            try:
                result = self._run(item, out, inputs, overwrite=edited)
            except OtherInputError:
                result = self._run(item, out, inputs, overwrite=True)
        except HeldError as held:
            log.warning("%s", held)
            return "later", None
        except Exception as failure:  # whatever one input does, the rest go on
            known = isinstance(failure, TilegraphError)
            error = str(failure) if known else f"{type(failure).__name__}: {failure}"
        if error and self._stopping.is_set():
            return "later", None
        if stamp(item.path) != before:
            log.info("changed while it was read, and is left for the next run")
            return "later", None
        if error:
            log.warning("failed: %s", error)
        if error or (result and not (result.unchanged and previous and previous["status"] == "ok")):
            # Overrides that failed made no output, so the next run must still see them as new.
            table.record(
                item, result, error, previous["overrides"] if error and previous else overrides
            )
        return "failed" if not result else "unchanged" if result.unchanged else "ok", result

    def _run(self, item: Item, out: Path, inputs: str, *, overwrite: bool) -> Result:
        values = self.options.model_dump(exclude_unset=True) | {
            "overwrite": overwrite or self.options.overwrite
        }
        settings = dict(self.settings)
        for key, value in item.overrides.items():
            target = values if key in _ROW_OPTIONS else settings
            target[key] = beside(as_path(inputs), value) if self._is_file(key) else value
        options = checked(Options, values, str)
        return Run(load_recipe(self.recipe, settings), options, self.compute, self._stop_here)(
            item.path, out
        )

    def _stop_here(self, _: Progress) -> None:
        if self._stopping.is_set():
            raise TilegraphError("stopped")

    def _known_columns(self, items: list[Item], inputs: str) -> list[Item]:
        """Without a manifest's other columns, such as notes; a near miss is more likely a slip."""
        keys = [
            (name, key) for name, step in self._steps.items() for key in step.params.model_fields
        ]
        known = {*_ROW_OPTIONS, *(key for _, key in keys), *(f"{s}.{key}" for s, key in keys)}
        for column in sorted({column for item in items for column in item.overrides} - known):
            hint = suggestion(column, known)
            if "." in column:
                raise InputError(f"{inputs}: the column '{column}' is no parameter; {hint}")
            log.warning(
                "%s: the column '%s' is ignored%s", inputs, column, f"; {hint}" * hint.endswith("?")
            )
        return [
            Item(i.path, i.name, {k: v for k, v in i.overrides.items() if k in known})
            for i in items
        ]


@contextmanager
def _naming_messages() -> Iterator[None]:
    """Start each message with the input that its thread is working on."""

    def prefix(record: logging.LogRecord) -> bool:
        if hasattr(_current, "name"):
            record.msg, record.args = f"{_current.name}: {record.getMessage()}", ()
        return True

    log.addFilter(prefix)
    try:
        yield
    finally:
        log.removeFilter(prefix)
