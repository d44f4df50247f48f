"""Workers as jobs of Slurm, PBS, SGE or LSF: as many as the work needs, replaced when they end."""

import logging
import math
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from tilegraph.engine.cluster.dask_pool import DaskPool
from tilegraph.engine.cluster.embedded import CONFIG
from tilegraph.engine.cluster.profile import Profile, seconds
from tilegraph.engine.cluster.schedulers import cluster_class, how_it_ended, job_class, log_tail
from tilegraph.errors import InputError, TilegraphError

_IDLE_SECONDS = 120  # the queue is slow, so a job outlasts a short lull between passes
_TILES_PER_CORE = 4  # less work than this does not earn a job
_REPLACEMENTS = 3  # in a row, of a job that dies before its worker connects
_ASK_SECONDS = 2, 60  # between questions about a waiting job: at first, and at most
log = logging.getLogger("tilegraph")


@contextmanager
def job_pool(profile: Profile, jobs: int) -> Iterator[DaskPool]:
    """A pool of at most `jobs` jobs, which follow the work and are cancelled at the end."""
    import dask
    from distributed import Client

    listen = {"interface": profile.interface} if profile.interface else {"host": profile.host}
    folder = profile.log_folder
    log.info("Starting up to %d %s jobs; their logs are in %s", jobs, profile.scheduler, folder)
    with (
        dask.config.set(CONFIG | {"distributed.deploy.lost-worker-timeout": "3s"}),
        _credentials(folder) as security,
        cluster_class(profile.scheduler)(
            **profile.job_options(),
            name="tilegraph",
            job_cls=job_class(profile.scheduler),
            protocol="tls://" if profile.tls else "tcp://",
            security=security if profile.tls else None,
            silence_logs="critical",
            scheduler_options={**listen, "dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
        closing(DaskPool(client, jobs * profile.cores, seconds(profile.wait))) as pool,
    ):
        keeper = _JobKeeper(cluster, pool, profile, jobs)
        keeper.scale(1)  # here, so that a refusal by the scheduler reaches the user
        keeper.start()
        try:
            yield pool
        finally:
            keeper.done.set()
            keeper.join()


@contextmanager
def _credentials(folder: Path) -> Iterator[Any]:
    """A key for this run alone, where the jobs can read it and other users cannot."""
    from distributed import Security

    try:
        folder.mkdir(parents=True, exist_ok=True)
        private = tempfile.TemporaryDirectory(prefix=".tls-", dir=folder)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}") from error
    with private as place:
        made, key, cert = Security.temporary(), Path(place, "key"), Path(place, "cert")
        key.write_text(made.tls_worker_key)
        cert.write_text(made.tls_worker_cert)
        roles = ("client", "scheduler", "worker")
        files = {f"tls_{role}_{file.name}": str(file) for role in roles for file in (key, cert)}
        yield Security(require_encryption=True, tls_ca_file=str(cert), **files)


class _JobKeeper(threading.Thread):
    """Keeps as many jobs as the tiles still to do can use.

    dask's own adaptive scaling sees only the window of tasks, not the tiles behind it. dask does
    replace a job whose worker is lost, but never learns of one that died before it connected.
    """

    def __init__(self, cluster: Any, pool: DaskPool, profile: Profile, most: int) -> None:
        super().__init__(daemon=True)
        self.done = threading.Event()
        self._cluster = cluster
        self._pool = pool
        self._profile = profile
        self._most = most
        self._deaths = Counter[str]()  # in a row, by the worker's name, which a replacement keeps
        self._first_seen: dict[str, float] = {}  # by job number
        self._next_question: dict[str, float] = {}

    def run(self) -> None:
        jobs = 1
        needed_at = time.monotonic()
        while not self.done.wait(1):
            self._drop_dead_jobs()
            if self._pool.failure:
                return
            cores = sum(self._pool.backlog.copy().values()) / _TILES_PER_CORE
            wanted = max(1, math.ceil(cores / self._profile.cores))
            if min(wanted, self._most) >= jobs or time.monotonic() - needed_at > _IDLE_SECONDS:
                jobs = wanted
                needed_at = time.monotonic()
            jobs = min(jobs, self._most)
            try:
                self.scale(jobs)
            except TilegraphError as error:  # a full queue, say: go on with the jobs there are
                log.warning("%s", error)
                self.done.wait(_IDLE_SECONDS)

    def scale(self, jobs: int) -> None:
        """Submit or cancel jobs, and replace those that have ended."""
        if refusals := self._cluster.sync(self._scale, jobs):
            raise TilegraphError(f"The scheduler refused a worker job: {refusals[0]}")

    async def _scale(self, jobs: int) -> list[str]:
        cluster = self._cluster
        while len(cluster.worker_spec) < jobs:
            cluster.worker_spec.update(cluster.new_worker_spec())
        while len(cluster.worker_spec) > jobs:
            cluster.worker_spec.popitem()
        await cluster
        refused = {
            name: job.refusal for name, job in cluster.workers.items() if job.refusal is not None
        }
        for name in refused:
            await self._drop(name, for_good=True)
        return list(refused.values())

    async def _drop(self, name: str, *, for_good: bool) -> None:
        """Cancel a job. While its name stays in the specification, the next scaling replaces it."""
        if for_good:
            self._cluster.worker_spec.pop(name, None)
        if job := self._cluster.workers.pop(name, None):
            await job.close()

    async def _unconnected(self) -> dict[str, str]:
        """The number of each job whose worker has not been seen yet, by the worker's name."""
        present = {worker.name for worker in self._cluster.scheduler.workers.values()}
        for name, job in self._cluster.workers.items():
            if name in present:
                job.connected = True
                self._deaths[name] = 0
        return {
            name: job.job_id for name, job in self._cluster.workers.items() if not job.connected
        }

    def _drop_dead_jobs(self) -> None:
        for name, job_id in self._cluster.sync(self._unconnected).items():
            if self.done.is_set() or self._pool.failure:
                return
            if self._may_ask(job_id) and (state := how_it_ended(self._profile.scheduler, job_id)):
                self._deaths[name] += 1
                given_up = self._deaths[name] > _REPLACEMENTS
                self._cluster.sync(self._drop, name, for_good=given_up)
                news = f"Job {job_id} ended before its worker connected ({state})"
                if given_up:
                    del self._deaths[name]
                    self._give_up(news, job_id)
                else:
                    log.warning("%s; submitting another.", news)

    def _may_ask(self, job_id: str) -> bool:
        """A scheduler is shared by a whole site, so the longer a job waits, the less we ask."""
        now = time.monotonic()
        if now < self._next_question.get(job_id, now):
            return False
        waited = now - self._first_seen.setdefault(job_id, now)
        least, most = _ASK_SECONDS
        self._next_question[job_id] = now + min(max(waited / 2, least), most)
        return True

    def _give_up(self, news: str, job_id: str) -> None:
        """Fail the run or, if other jobs work, as when one node is bad, go on with one fewer."""
        tail = log_tail(self._profile.log_folder, job_id)
        message = f"{news}, as did the {_REPLACEMENTS} before it. {tail}"
        if self._most > 1 and self._cluster.scheduler.workers:
            self._most -= 1
            log.warning("%s\nGoing on with at most %d jobs.", message, self._most)
        else:
            self._pool.failure = message
