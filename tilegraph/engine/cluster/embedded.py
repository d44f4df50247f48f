"""The cluster that needs no set-up: it ends with the run, and listens on loopback only."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dask
from distributed import Client, Nanny, Scheduler, Security, SpecCluster, Worker
from distributed.comm import inproc
from threadpoolctl import threadpool_limits

from tilegraph.engine.cluster.resources import MALLOC

CONFIG = {
    # Results are a few bytes, so there is nothing to spill, and a paused worker would stay paused.
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    "distributed.worker.memory.terminate": False,
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.low-level-log-length": 0,
    "distributed.scheduler.allowed-failures": 10,  # allocations end, through no fault of a tile
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
}
_SPAWN = "distributed.nanny.pre-spawn-environ"
# Ctrl-C reaches every process of the terminal; the driver alone should answer it.
_DEAF = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)\n"
_HTTP = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}  # dask always opens this port


class _Worker(Worker):
    async def close(self, *arguments: Any, **keywords: Any) -> Any:
        # A kernel cannot be interrupted, and a run that was stopped must not wait for it.
        return await super().close(*arguments, **keywords | {"executor_wait": False})


@contextmanager
def embedded_client(cores: int, processes: int) -> Iterator[Client]:
    """A client of `cores` threads, spread over `processes` processes or, with 0, in this one."""
    security = None
    link: dict[str, Any] = {"protocol": "inproc://", **_HTTP}
    if processes:
        # Other users of a shared node can reach loopback too, so traffic is under TLS.
        security = Security.temporary()
        link |= {"protocol": "tls://", "host": "127.0.0.1", "security": security}
    elif not getattr(inproc.global_manager, "_ip", None):
        inproc.global_manager._ip = "127.0.0.1"  # a mere label, for which dask would seek a route
    count = max(processes, 1)
    workers = {
        number: {
            "cls": Nanny if processes else _Worker,
            "options": {
                "nthreads": cores // count + (number < cores % count),
                "memory_limit": 0,
                "silence_logs": logging.CRITICAL,
                **link,
                **({"preload": [_DEAF]} if processes else {}),
            },
        }
        for number in range(count)
    }
    scheduler = {"cls": Scheduler, "options": {"port": 0, **link}}
    with (
        dask.config.set(CONFIG | {f"{_SPAWN}.{name}": size for name, size in MALLOC.items()}),
        threadpool_limits(1),
        SpecCluster(
            workers, scheduler, security=security, silence_logs=logging.CRITICAL
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
