"""The workers of a run or a batch. They start when first needed, so a finished run starts none."""

from __future__ import annotations

import shutil
import threading
from collections.abc import Sequence
from contextlib import ExitStack, closing
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, cast

from tilegraph.engine.cluster.resources import available_cores, available_memory
from tilegraph.engine.cluster.threads import ThreadPool, thread_pool
from tilegraph.engine.resume.pool import Pool
from tilegraph.errors import InputError, TilegraphError
from tilegraph.io.storage.paths import as_path
from tilegraph.workflow.checking import checked
from tilegraph.workflow.options import Options
from tilegraph.workflow.toml_files import read_toml, shipped

if TYPE_CHECKING:
    from distributed import Client

    from tilegraph.engine.cluster.dask_pool import DaskPool
    from tilegraph.engine.cluster.profile import Profile
    from tilegraph.workflow.recipe import Recipe

_THREADS = 4  # in one process; more would queue for the GIL between kernels
_PROCESS_BYTES = 300_000_000  # Python with numba and dask, before any pixel
_PIXELS_FOR_CHILDREN = 2**24  # a smaller run is over before they have started
_MEMORY_FOR_CHILDREN = 10**9  # bytes for each task: room for a child beside a tile of full size
_USUAL_WORKER = 2 * 10**9, 1  # memory and threads, for a cluster that does not say
_NO_CERTIFICATES = (
    "TLS needs certificates. Name their files in DASK_DISTRIBUTED__COMM__TLS__CA_FILE, "
    "DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT and DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY."
)


def load_profile(name: str) -> Profile:
    from tilegraph.engine.cluster.profile import Profile

    path = shipped("cluster").get(name) or as_path(name)
    profile = checked(Profile, read_toml(path), lambda key: f"{path}: {key}")
    try:
        profile.job_options()
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return profile


def _unreachable(address: str | None, error: OSError) -> TilegraphError:
    import ssl

    if isinstance(error, FileNotFoundError | PermissionError | ssl.SSLError):
        return InputError(
            f"--scheduler {address}: a TLS certificate or key cannot be read: {error}"
        )
    if isinstance(error.__cause__, ssl.SSLError):
        return InputError(f"--scheduler {address}: TLS failed: {error.__cause__}")
    return TilegraphError(f"--scheduler {address}: no dask scheduler answers")


class Compute(ExitStack):
    """A context manager; it closes what it started, and never a caller's client.

    `as_command` says that this process is ours, so tasks need nothing that lives only in its memory.
    """

    def __init__(
        self,
        options: Options,
        client: Client | None = None,
        pool: Pool | None = None,
        *,
        as_command: bool = False,
    ) -> None:
        super().__init__()
        if sum(map(bool, (options.cluster, options.scheduler, client))) > 1:
            raise InputError("--cluster, --scheduler and a client exclude each other")
        if client is not None and getattr(client, "status", None) not in ("running", "connecting"):
            raise InputError(
                "client: should be a running dask Client; give an address as `scheduler`"
            )
        self._options, self._client, self._given = options, client, pool
        self._as_command = as_command
        self._profile = load_profile(options.cluster) if options.cluster else None
        self._remote = bool(client or options.scheduler or options.cluster)
        self._starting = threading.RLock()
        self._pool: DaskPool | ThreadPool | None = None
        self._dask: DaskPool | None = None  # the same pool, if it is of this kind
        self._refusal: TilegraphError | None = None
        self._stopping = threading.Event()

    @cached_property
    def cores(self) -> int:
        wanted, profile = self._options.workers, self._profile
        if profile:
            jobs = (
                min(profile.max_jobs, -(-wanted // profile.cores)) if wanted else profile.max_jobs
            )
            return jobs * profile.cores
        if wanted or not self._remote:
            return wanted or available_cores()
        return max(_THREADS, sum(threads for _, threads in self._workers))

    @property
    def processes(self) -> int:
        """How many worker processes share this machine's cores; 0 for threads in this one."""
        if self._options.processes is not None:
            return min(self._options.processes, self.cores)
        return 0 if self.cores <= _THREADS else -(-self.cores // _THREADS)

    @property
    def fixed_memory(self) -> int:
        return _PROCESS_BYTES * (1 + self.processes)

    @cached_property
    def task_memory(self) -> int:
        """The bytes that one task may use."""
        if self._remote and not self._options.memory:
            return min(max(size - _PROCESS_BYTES, size // 8) // n for size, n in self._workers)
        memory = self._options.memory or available_memory()
        return max(memory - self.fixed_memory, memory // 8) // self.cores

    def child_memory(self, recipe: Recipe, pixels: int) -> int:
        """The bytes of the child processes that would speed this run up; 0 if it should have none."""
        on_threads = not (self._given or self._remote or self.processes)
        allowed = self._as_command and on_threads and self._options.processes is None
        wanted = recipe.gil_bound and pixels >= _PIXELS_FOR_CHILDREN
        if allowed and wanted and self.task_memory >= _MEMORY_FOR_CHILDREN:
            return _PROCESS_BYTES * (self.cores - 1)
        return 0

    def start_children(self) -> None:
        with self._starting:
            cast(ThreadPool, self.pool()).start_children()

    def pool(self) -> Pool:
        if self._given:
            return self._given
        with self._starting:
            if self._refusal:  # the other inputs of a batch need not ask the scheduler again
                raise self._refusal
            if not self._pool:
                try:
                    self._pool = self._start()
                except TilegraphError as error:
                    self._refusal = error
                    raise
                self._pool.stopping = self._stopping
            return self._pool

    def check(self, inputs: Sequence[Path], work: Path) -> None:
        """Make sure that workers on other machines can do this run."""
        if self._remote and self._dask:
            from tilegraph.engine.cluster.preflight import check_workers

            check_workers(self._dask, inputs, work)

    def stop(self) -> None:
        """End the passes that other threads are running, or that wait for workers to start."""
        self._stopping.set()

    def _start(self) -> DaskPool | ThreadPool:
        if self._remote or self.processes:
            self._dask = self._start_dask()
            return self._dask
        return self.enter_context(thread_pool(self.cores))

    def _start_dask(self) -> DaskPool:
        from tilegraph.engine.cluster.dask_pool import DaskPool
        from tilegraph.engine.cluster.embedded import embedded_client

        if self._profile:
            from tilegraph.engine.cluster.jobs import job_pool
            from tilegraph.engine.cluster.schedulers import SCHEDULERS

            if not shutil.which(submit := SCHEDULERS[self._profile.scheduler].submit):
                raise InputError(f"{self._options.cluster}: this machine has no `{submit}`")
            return self.enter_context(job_pool(self._profile, self.cores // self._profile.cores))
        if self._remote:
            client = self._joined()
        else:
            client = self.enter_context(embedded_client(self.cores, self.processes))
        return self.enter_context(closing(DaskPool(client, self.cores)))

    @cached_property
    def _workers(self) -> list[tuple[int, int]]:
        """The memory and threads of each worker of a cluster that is not ours."""
        if self._profile:
            return [(self._profile.memory, self._profile.cores)]
        workers = self._joined().scheduler_info(n_workers=-1)["workers"].values()
        sizes = [
            (w["memory_limit"] or _USUAL_WORKER[0] * w["nthreads"], w["nthreads"]) for w in workers
        ]
        return sizes or [_USUAL_WORKER]

    def _joined(self) -> Client:
        from distributed import Client

        with self._starting:
            address = self._options.scheduler
            try:
                self._client = self._client or self.enter_context(
                    Client(address, set_as_default=False)
                )
            except (ValueError, TypeError) as error:
                cause = _NO_CERTIFICATES if "ssl_context" in str(error) else error
                raise InputError(f"--scheduler {address}: {cause}") from error
            except OSError as error:
                raise _unreachable(address, error) from error
            return self._client
