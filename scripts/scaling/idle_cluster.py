"""A real dask scheduler with hundreds of simulated workers, whose tasks only sleep.

The scheduler has one process and all the workers share another, on loopback. Run as a script, this
file is one of the two: `idle_cluster.py FILE` or `idle_cluster.py FILE CORES THREADS`.
"""

import asyncio
import gc
import logging
import math
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import dask
import psutil
import replay  # noqa: F401 - imports are part of starting, which is not timed
from common import running, wait_until
from distributed import Client, Scheduler
from sleeping import SleepingWorker, sleep_in_this_process

from tilegraph.engine.cluster.embedded import CONFIG

_LOOPBACK = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}


class Cluster(NamedTuple):
    client: Client
    scheduler: psutil.Process
    workers: psutil.Process


@contextmanager
def idle_cluster(folder: Path, cores: int, threads: int) -> Iterator[Cluster]:
    """`cores` in all, `threads` to a worker."""
    file = folder / "scheduler.address"
    file.unlink(missing_ok=True)
    line = [sys.executable, __file__, file]
    with ExitStack() as stack:
        scheduler = stack.enter_context(running(line))
        wait_until(file.exists, "the scheduler")
        workers = stack.enter_context(running([*line, cores, threads]))
        client = stack.enter_context(Client(file.read_text(), set_as_default=False))
        client.wait_for_workers(math.ceil(cores / threads), timeout=300)
        yield Cluster(client, scheduler, workers)


async def _serve_scheduler(file: Path) -> None:
    async with Scheduler(port=0, **_LOOPBACK) as scheduler:
        draft = file.with_suffix(".draft")
        draft.write_text(scheduler.address)
        draft.rename(file)
        await scheduler.finished()


async def _serve_workers(file: Path, cores: int, threads: int) -> None:
    sleep_in_this_process()
    gc.disable()  # one pause would stop a thousand cores
    options = {"memory_limit": 0, "local_directory": str(file.parent), **_LOOPBACK}
    workers = [
        await SleepingWorker(file.read_text(), nthreads=min(threads, cores - first), **options)
        for first in range(0, cores, threads)
    ]
    await workers[0].finished()


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    dask.config.set(CONFIG)
    address_file, *sizes = Path(sys.argv[1]), *map(int, sys.argv[2:])
    asyncio.run(_serve_workers(address_file, *sizes) if sizes else _serve_scheduler(address_file))
