"""The workers of a run or a batch. They start when first needed, so a finished run starts none."""

from __future__ import annotations

import threading
from contextlib import ExitStack
from typing import TYPE_CHECKING

from tilegraph.engine.pool import Pool
from tilegraph.engine.resources import available_cores, available_memory
from tilegraph.workflow.options import Options

if TYPE_CHECKING:
    from distributed import Client

_THREADS = 4  # in one process; more would queue for the GIL between kernels
_PROCESS_BYTES = 300_000_000  # Python with numba, zarr and dask, before any pixel


class Compute(ExitStack):
    """A context manager; it closes what it started, and never a caller's client."""

    def __init__(
        self, options: Options, client: Client | None = None, pool: Pool | None = None
    ) -> None:
        super().__init__()
        self._options, self._client, self._pool = options, client, pool
        self._starting = threading.Lock()

    @property
    def cores(self) -> int:
        if self._client:
            return self._options.workers or max(1, sum(self._client.nthreads().values()))
        return self._options.workers or available_cores()

    @property
    def processes(self) -> int:
        """How many worker processes share the cores; 0 for threads in this one."""
        if self._options.processes is not None:
            return min(self._options.processes, self.cores)
        return 0 if self.cores <= _THREADS else -(-self.cores // _THREADS)

    @property
    def fixed_memory(self) -> int:
        return _PROCESS_BYTES * (1 + self.processes)

    @property
    def task_memory(self) -> int:
        """The bytes that one task may use."""
        memory = self._options.memory or available_memory()
        return max(memory - self.fixed_memory, memory // 8) // self.cores

    def pool(self) -> Pool:
        with self._starting:
            if self._pool is None:
                from tilegraph.engine.dask_pool import DaskPool
                from tilegraph.engine.embedded import embedded_client

                cores = self.cores
                client = self._client or self.enter_context(embedded_client(cores, self.processes))
                self._pool = DaskPool(client, cores)
            return self._pool
