"""A cluster profile: what the user says of their site, and the job script that follows from it."""

import math
import re
import shlex
import sys
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ByteSize, ConfigDict, Field, field_validator

from tilegraph.engine.cluster.embedded import CONFIG
from tilegraph.engine.cluster.resources import MALLOC
from tilegraph.errors import InputError

_PLAIN = r"^[\w@%+=:,./-]+$"  # goes into job scripts as it is
_DURATION = r"([0-9]{1,4}-)?[0-9]{1,5}:[0-5][0-9]:[0-5][0-9]"
_LONGEST_MARGIN = 300  # seconds between a worker's retirement and the end of its job
Word = Annotated[str, Field(pattern=_PLAIN)]
Line = Annotated[str, Field(pattern=r"^[^\n\r]+$")]


class Profile(BaseModel):
    """cluster/slurm.toml explains each key."""

    model_config = ConfigDict(extra="forbid", frozen=True, str_strip_whitespace=True)

    version: Literal[1] = 1
    scheduler: Literal["slurm", "pbs", "sge", "lsf"]
    walltime: str
    cores: int = Field(4, ge=1, le=4096)
    memory: ByteSize = Field(ByteSize(8 * 10**9), ge=5 * 10**8, le=10**15)
    max_jobs: int = Field(8, ge=1, le=1_000_000)
    queue: Word | None = None
    account: Word | None = None
    interface: Word | None = None
    host: Word | None = None
    parallel_environment: Word = "smp"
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
        if not re.fullmatch(_DURATION, text) or seconds(text) < 60:
            raise ValueError(
                "should be HH:MM:SS or D-HH:MM:SS, from a minute to 99999 hours or 9999 days"
            )
        return text

    @property
    def log_folder(self) -> Path:
        folder = Path(self.folder).expanduser().absolute()
        if not re.match(_PLAIN, str(folder)):
            raise InputError(f"folder: job scripts cannot hold {str(folder)!r}; set a plainer one")
        return folder

    def job_options(self) -> dict[str, Any]:
        """The arguments of dask-jobqueue's job class. Each job is one process on one host."""
        limit = seconds(self.walltime)
        options: dict[str, Any] = {
            "job_name": "tilegraph",
            "cores": self.cores,
            "processes": 1,
            "memory": int(self.memory),
            "walltime": f"{limit // 3600:02d}:{limit // 60 % 60:02d}:{limit % 60:02d}",
            "queue": self.queue,
            "account" if self.scheduler in ("slurm", "pbs") else "project": self.account,
            "python": shlex.quote(self.python),
            "log_directory": str(self.log_folder),
            "job_script_prologue": [*self.setup, _exports()],
            "job_extra_directives": self.directives,
            "worker_extra_args": self._worker_arguments(),
        }
        own = {"pbs": self._pbs, "sge": self._sge, "lsf": self._lsf}.get(self.scheduler, dict)
        return options | own()

    def _worker_arguments(self) -> list[str]:
        # The last worker retires a margin before the end, and the first three margins before.
        limit = seconds(self.walltime)
        margin = min(limit // 10, _LONGEST_MARGIN)
        return [
            *("--lifetime", f"{limit - 2 * margin}s", "--lifetime-stagger", f"{margin}s"),
            *("--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
            *(("--interface", self.interface) if self.interface else ()),
            *(("--host", self.host) if self.host and self.host.startswith("127.") else ()),
        ]

    def _pbs(self) -> dict[str, Any]:
        """One chunk lies on one host, and its `mem` is for all its cores. Torque has no chunks."""
        own_chunk = self._directed(r"\b(select|nodes)=")
        return {
            "job_directives_skip": ["#PBS -l select="] if own_chunk else [],
            "job_extra_directives": self._with_defaults({r"^-S\b": "-S /bin/bash"}),
        }

    def _sge(self) -> dict[str, Any]:
        """Cores are slots of a parallel environment, and `h_vmem` is for each slot."""
        own_slots = self._directed(r"-pe\s+\S+\s+([1-9][0-9]{0,5})")
        slots = int(own_slots[1]) if own_slots else self.cores
        defaults = {
            r"^-S\b": "-S /bin/bash",  # a queue's own shell is csh, whatever the script says
            r"\b(h_vmem|m_mem_free|mem_free)=": f"-l h_vmem={math.ceil(self.memory / slots / 2**20)}M",
        }
        if self.cores > 1:
            defaults[r"(^|\s)-pe\s"] = f"-pe {self.parallel_environment} {self.cores}"
        return {"job_extra_directives": self._with_defaults(defaults)}

    def _lsf(self) -> dict[str, Any]:
        """A bare number is in the site's own unit, and `-M` only limits: `rusage` reserves."""
        size = f"{math.ceil(self.memory / 2**20)}MB"
        minutes = math.ceil(seconds(self.walltime) / 60)
        defaults = {r"^-M": f"-M {size}", r"rusage\[[^]]*\bmem=": f'-R "rusage[mem={size}]"'}
        return {
            "walltime": f"{minutes // 60:02d}:{minutes % 60:02d}",
            "use_stdin": True,
            "lsf_units": "mb",
            "job_directives_skip": ["#BSUB -M "],
            "job_extra_directives": self._with_defaults(defaults),
        }

    def _directed(self, pattern: str) -> re.Match[str] | None:
        """The first of the user's own directives that matches."""
        return next(filter(None, (re.search(pattern, line) for line in self.directives)), None)

    def _with_defaults(self, defaults: dict[str, str]) -> list[str]:
        """The user's directives, after each default whose pattern none of them matches."""
        ours = [line for pattern, line in defaults.items() if not self._directed(pattern)]
        return [*ours, *self.directives]


def seconds(duration: str) -> int:
    """Of HH:MM:SS or D-HH:MM:SS."""
    days, _, clock = duration.rpartition("-")
    hours, minutes, rest = map(int, clock.split(":"))
    return ((int(days or 0) * 24 + hours) * 60 + minutes) * 60 + rest


def _exports() -> str:
    """A shell line that gives a worker the settings of the embedded cluster's."""
    settings: dict[str, Any] = {
        f"DASK_{key.upper().replace('.', '__').replace('-', '_')}": value
        for key, value in CONFIG.items()
    }
    settings |= {"OMP_NUM_THREADS": 1, "OPENBLAS_NUM_THREADS": 1, "MKL_NUM_THREADS": 1}
    settings |= MALLOC
    return "export " + " ".join(f"{k}={shlex.quote(str(value))}" for k, value in settings.items())
