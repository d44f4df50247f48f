"""One input of a batch: run the recipe on it, and record its row."""

import logging
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

from tilegraph.engine.progress import Progress
from tilegraph.errors import HeldError, OtherInputError, TilegraphError, UnverifiedError
from tilegraph.workflow.batch.arriving import stamp
from tilegraph.workflow.batch.columns import Columns
from tilegraph.workflow.batch.items import Item
from tilegraph.workflow.batch.rows import Row, Rows, failed_row, finished_row
from tilegraph.workflow.compute import Compute
from tilegraph.workflow.result import Result
from tilegraph.workflow.run import Run

log = logging.getLogger("tilegraph")


class Outcome(NamedTuple):
    status: Literal["ok", "unchanged", "failed", "later"]
    result: Result | None = None


@dataclass
class Worker:
    """Several threads share one, each with an input of its own."""

    columns: Columns
    compute: Compute
    rows: Rows
    locate: Callable[[str], Path]  # from an output's name to its path
    stopping: threading.Event = field(default_factory=threading.Event)

    def process(self, item: Item, name: str, previous: Row | None) -> Outcome:
        """Whatever the input does, the batch goes on. Only a failure to write its row is raised."""
        before = stamp(item.path)
        overrides = self.columns.recorded(item)
        edited = previous is not None and previous["overrides"] != overrides
        result = None
        error = ""
        try:
            name, result = self._run_or_set_aside(item, name, previous, edited=edited)
        except HeldError as held:
            log.warning("%s", held)
            return Outcome("later")
        except TilegraphError as failure:
            error = f"{failure}{item.hint}"
        except Exception as failure:
            error = f"{type(failure).__name__}: {failure}"
        if error and self.stopping.is_set():
            return Outcome("later")
        if stamp(item.path) != before:
            log.info("changed while it was read, and is left for the next run")
            return Outcome("later")
        if result is None:
            log.warning("failed: %s", error)
            self.rows.write(name, failed_row(item, error, overrides, previous))
            return Outcome("failed")
        if not (result.unchanged and _is_current(previous, item, result, overrides)):
            self.rows.write(name, finished_row(item, result, overrides))
        return Outcome("unchanged" if result.unchanged else "ok", result)

    def _run_or_set_aside(
        self, item: Item, name: str, previous: Row | None, *, edited: bool
    ) -> tuple[str, Result]:
        """An old output without checksums may hold edits, so it stays, and the new goes beside it."""
        if previous is None and (name != item.key or item.extra_scene):
            self.rows.reserve(name)
        try:
            return name, self._run(item, name, edited=edited)
        except UnverifiedError:
            if name == item.spare_name:
                raise
        log.warning(
            "%s is kept, as it has no checksums and may hold edits. The new result is %s.",
            self.locate(name),
            self.locate(item.spare_name).name,
        )
        self.rows.reserve(item.spare_name)
        result = self._run(item, item.spare_name, edited=edited)
        self.rows.reserve(name)  # so that it is never taken for an input
        self.rows.delete(name)
        return item.spare_name, result

    def _run(self, item: Item, name: str, *, edited: bool) -> Result:
        """An output is replaced for a changed input or an edited row, not for other parameters."""
        recipe, options = self.columns.applied(item)
        out = self.locate(name)
        try:
            return Run(recipe, options, self.compute, self._stop_here, edited)(item.path, out)
        except OtherInputError:
            return Run(recipe, options, self.compute, self._stop_here, refresh=True)(item.path, out)

    def _stop_here(self, _: Progress) -> None:
        if self.stopping.is_set():
            raise TilegraphError("stopped")


def _is_current(row: Row | None, item: Item, result: Result, overrides: dict[str, str]) -> bool:
    """Whether the row of an output that was complete already says all that a new one would."""
    if row is None:
        return False
    stored = (row["output"], row["overrides"], row.get("fingerprint"), row["scene"])
    same = stored == (result.path.name, overrides, item.fingerprint, item.scene)
    # A run that was killed may have replaced the output, and not its row.
    figures = all(result.summary.get(key) == value for key, value in row["figures"].items())
    return same and figures
