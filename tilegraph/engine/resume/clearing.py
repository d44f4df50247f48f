"""Deleting a finished run's intermediates on the workers, when one driver would take long over it.

A worker that comes back late must not delete the files of a later run. So the driver first moves
the intermediates to a name that no run will use again, and tasks know only that name.
"""

import os
import shutil
import time
import uuid
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from tilegraph.engine.resume.pool import Pool, giving_up
from tilegraph.errors import TilegraphError
from tilegraph.io.storage.paths import is_local

CLEARING = "clearing"  # the name of the pass
_MANY_FILES = 500  # at up to a millisecond each, fewer are not worth a pass
_PATIENCE = 10.0  # seconds without a result: the workers have gone, and a queue may take hours


def clear_intermediates(pool: Pool, root: Path, folders: Mapping[str, int]) -> None:
    """Delete these `folders` below `root`, each given with its number of files, if they are many.

    The caller deletes whatever is left beside `root`, so a failure here loses only time.
    """
    if sum(folders.values()) < _MANY_FILES or not is_local(root):  # a store deletes in bulk
        return
    spent = root.with_name(f"spent-{uuid.uuid4().hex}")
    moved = (f"{spent}{folder.removeprefix(os.fspath(root))}" for folder in folders)
    heard = time.monotonic()
    with suppress(OSError, TilegraphError), giving_up(lambda: time.monotonic() - heard > _PATIENCE):
        root.rename(spent)
        for _ in pool.run(CLEARING, _delete, enumerate(moved), len(folders), None, None):
            heard = time.monotonic()
    shutil.rmtree(spent, ignore_errors=True)  # a task that was given up may still be deleting


def _delete(number: int, folder: str) -> None:
    shutil.rmtree(folder, ignore_errors=True)
