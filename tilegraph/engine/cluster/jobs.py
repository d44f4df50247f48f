"""Workers as jobs of Slurm, PBS, SGE or LSF, through dask-jobqueue."""

import logging
import math
import re
import shlex
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ByteSize, ConfigDict, Field, field_validator

from tilegraph.engine.cluster.dask_pool import DaskPool
from tilegraph.engine.cluster.embedded import CONFIG
from tilegraph.engine.cluster.resources import MALLOC
from tilegraph.errors import InputError, TilegraphError

SUBMIT = {"slurm": "sbatch", "pbs": "qsub", "sge": "qsub", "lsf": "bsub"}
_IDLE_SECONDS = 120  # the queue is slow, so a job outlasts a short lull between passes
_TILES_PER_CORE = 4  # less work than this does not earn a job
_PLAIN = r"^[\w@%+=:,./-]+$"  # goes into job scripts as it is
Word = Annotated[str, Field(pattern=_PLAIN)]
Line = Annotated[str, Field(pattern=r"^[^\n\r]+$")]
log = logging.getLogger("tilegraph")


class Profile(BaseModel):
    """cluster/slurm.toml explains each key."""

    model_config = ConfigDict(extra="forbid", frozen=True, str_strip_whitespace=True)

    version: Literal[1] = 1
    scheduler: Literal["slurm", "pbs", "sge", "lsf"]
    walltime: str
    cores: int = Field(4, ge=1)
    memory: ByteSize = Field(ByteSize(8 * 10**9), ge=5 * 10**8)
    max_jobs: int = Field(8, ge=1)
    queue: Word | None = None
    account: Word | None = None
    interface: Word | None = None
    host: Word | None = None
    python: Line = sys.executable
    setup: list[Line] = []
    directives: list[Line] = []
    folder: Line = "tilegraph-jobs"
    wait: str = "12:00:00"
    tls: bool = True

    @field_validator("walltime", "wait", mode="before")
    @classmethod
    def _duration(cls, value: Any) -> str:
        text = str(value).strip()  # unquoted, TOML reads it as a time of day
        if not re.fullmatch(r"(\d+-)?\d+:[0-5]\d:[0-5]\d", text) or seconds(text) < 60:
            raise ValueError("should be HH:MM:SS or D-HH:MM:SS, and a minute or more")
        return text

    def job_options(self) -> dict[str, Any]:
        """The arguments of dask-jobqueue's job class. Each job is one process."""
        limit, folder = seconds(self.walltime), Path(self.folder).expanduser().absolute()
        if not re.match(_PLAIN, str(folder)):
            raise InputError(f"folder: job scripts cannot hold {str(folder)!r}; set a plainer one")
        clock = f"{limit // 3600:02d}:{limit // 60 % 60:02d}:{limit % 60:02d}"
        # The last worker retires a margin before the end, and the first three margins before.
        margin = min(limit // 10, 300)
        settings = {
            f"DASK_{key.upper().replace('.', '__').replace('-', '_')}": value
            for key, value in CONFIG.items()
        }
        settings |= {"OMP_NUM_THREADS": 1, "OPENBLAS_NUM_THREADS": 1, "MKL_NUM_THREADS": 1}
        settings |= MALLOC
        exports = " ".join(f"{name}={shlex.quote(str(value))}" for name, value in settings.items())
        options: dict[str, Any] = {
            "job_name": "tilegraph",
            "cores": self.cores,
            "processes": 1,
            "memory": int(self.memory),
            "walltime": clock[:-3] if self.scheduler == "lsf" else clock,
            "queue": self.queue,
            "account" if self.scheduler in ("slurm", "pbs") else "project": self.account,
            "python": shlex.quote(self.python),
            "log_directory": str(folder),
            "job_script_prologue": [*self.setup, f"export {exports}"],
            "job_extra_directives": self.directives,
            "worker_extra_args": [
                *("--lifetime", f"{limit - 2 * margin}s", "--lifetime-stagger", f"{margin}s"),
                *("--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
                *(("--interface", self.interface) if self.interface else ()),
                *(("--host", self.host) if self.host and self.host.startswith("127.") else ()),
            ],
        }
        if self.scheduler == "sge":  # which has no standard way to ask for memory
            options["resource_spec"] = f"h_vmem={math.ceil(self.memory / self.cores / 2**20)}M"
        if self.scheduler == "lsf":
            options |= {"use_stdin": True, "lsf_units": "mb"}
        return options


def seconds(duration: str) -> int:
    days, _, clock = duration.rpartition("-")
    hours, minutes, rest = map(int, clock.split(":"))
    return ((int(days or 0) * 24 + hours) * 60 + minutes) * 60 + rest


def cluster_class(profile: Profile) -> Any:
    import dask_jobqueue

    return getattr(dask_jobqueue, f"{profile.scheduler.upper()}Cluster")


@contextmanager
def job_pool(profile: Profile, jobs: int) -> Iterator[DaskPool]:
    """A pool of at most `jobs` jobs, which follow the work and are cancelled at the end."""
    import dask
    from distributed import Client

    options = profile.job_options()
    listen = {"interface": profile.interface} if profile.interface else {"host": profile.host}
    protocol = "tls://" if profile.tls else "tcp://"
    log.info(
        "Starting up to %d %s jobs; their logs are in %s",
        jobs,
        profile.scheduler,
        options["log_directory"],
    )
    with (
        dask.config.set(CONFIG | {"distributed.deploy.lost-worker-timeout": "3s"}),
        _credentials(Path(options["log_directory"])) as security,
        cluster_class(profile)(
            **options,
            name="tilegraph",
            job_cls=_keeping_refusals(cluster_class(profile).job_cls),
            protocol=protocol,
            security=security if profile.tls else None,
            silence_logs="critical",
            scheduler_options={**listen, "dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        pool, done = (
            DaskPool(client, jobs * profile.cores, seconds(profile.wait)),
            threading.Event(),
        )
        _scale(cluster, 1)  # here, so that a refusal by the scheduler reaches the user
        follower = threading.Thread(
            target=_follow, args=(cluster, pool, profile, done), daemon=True
        )
        follower.start()
        try:
            yield pool
        finally:
            done.set()
            follower.join()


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


def _keeping_refusals(base: Any) -> Any:
    """A job class that notes a failed submission, which would otherwise wedge dask's cluster."""
    from distributed.core import Status

    class Job(base):
        refusal: str | None = None

        async def start(self) -> None:
            try:
                await super().start()
            except RuntimeError as error:
                self.refusal = str(error).rpartition("stderr:")[2].strip()
                self.status = Status.running  # as dask insists of a job that did not raise

        async def close(self) -> None:
            await super().close()
            self.status = Status.closed

    return Job


def _scale(cluster: Any, jobs: int) -> None:
    """Submit or cancel jobs, and replace those that have ended."""

    async def scale() -> list[str]:
        while len(cluster.worker_spec) < jobs:
            cluster.worker_spec.update(cluster.new_worker_spec())
        while len(cluster.worker_spec) > jobs:
            cluster.worker_spec.popitem()
        await cluster
        refused = {
            name: job.refusal for name, job in cluster.workers.items() if job.refusal is not None
        }
        for name in refused:
            del cluster.worker_spec[name]
            await cluster.workers.pop(name).close()
        return list(refused.values())

    if refusals := cluster.sync(scale):
        raise TilegraphError(f"The scheduler refused a worker job: {refusals[0]}")


def _follow(cluster: Any, pool: DaskPool, profile: Profile, done: threading.Event) -> None:
    # Dask's own adaptive scaling sees only the window of tasks, not the tiles behind it.
    jobs, needed = 1, time.monotonic()
    while not done.wait(1):
        cores = min(sum(pool.backlog.copy().values()) / _TILES_PER_CORE, pool.cores)
        wanted = max(1, math.ceil(cores / profile.cores))
        if wanted >= jobs or time.monotonic() - needed > _IDLE_SECONDS:
            jobs, needed = wanted, time.monotonic()
        try:
            _scale(cluster, jobs)
        except TilegraphError as error:  # a full queue, say: go on with the jobs that there are
            log.warning("%s", error)
            done.wait(_IDLE_SECONDS)
