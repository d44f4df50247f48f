"""Slurm, PBS, Grid Engine and LSF: submitting a job, asking after it, and reading its log."""

import os
import re
import shlex
import signal
import subprocess
import threading
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

_ANSWER_SECONDS = 60
_LOG_BYTES = 2000
_LOG_LINES = 15


class Scheduler(NamedTuple):
    submit: str
    ask: str  # with the job's number after it
    ended: str  # matches the answer for a job that will never run, or run again


SCHEDULERS = {
    "slurm": Scheduler(
        "sbatch",
        "squeue --noheader --states=all --format=%T --jobs",
        r"Invalid job id|^(BOOT_FAIL|CANCELLED|COMPLETED|DEADLINE|FAILED|NODE_FAIL|OUT_OF_MEMORY"
        r"|PREEMPTED|TIMEOUT)\b",
    ),
    "pbs": Scheduler(
        "qsub",
        "qstat -f",
        r"Unknown Job Id|Job has finished|job_state = [CFX]|too many failed attempts",
    ),
    "sge": Scheduler("qsub", "qstat -j", r"jobs do not exist|^error reason.*"),
    "lsf": Scheduler("bsub", "bjobs -noheader -o stat", r"is not found|^(DONE|EXIT|ZOMBI)\b"),
}


def how_it_ended(scheduler: str, job_id: str) -> str | None:
    """The scheduler's words for a job that has ended; None if it lives, or if there is no answer."""
    about = SCHEDULERS[scheduler]
    try:
        answer = subprocess.run(
            [*about.ask.split(), job_id],
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_ANSWER_SECONDS,
            check=False,
        )
    except (OSError, subprocess.TimeoutExpired):
        return None
    found = re.search(about.ended, f"{answer.stdout}\n{answer.stderr}", re.MULTILINE)
    return found[0] if found else None


def log_tail(folder: Path, job_id: str) -> str:
    """The end of a job's logs, which each scheduler names in its own way after the job's number."""
    ends = []
    for path in sorted(folder.glob(f"*{job_id}*")):
        if re.search(rf"(?<![0-9]){job_id}(?![0-9])", path.name) and path.is_file():
            with path.open("rb") as file:
                file.seek(max(0, file.seek(0, os.SEEK_END) - _LOG_BYTES))
                lines = file.read().decode(errors="replace").strip().splitlines()
            if lines:
                ends.append("\n  ".join([f"The end of {path}:", *lines[-_LOG_LINES:]]))
    return "\n".join(ends) or f"It left no log in {folder}; is that on storage that the nodes see?"


def cluster_class(scheduler: str) -> Any:
    return getattr(_jobqueue(), f"{scheduler.upper()}Cluster")


def job_class(scheduler: str) -> Any:
    """dask-jobqueue's job, but noting a failed submission, which would wedge dask's cluster."""
    from distributed.core import Status

    base: Any = cluster_class(scheduler).job_cls

    class Job(base):
        refusal: str | None = None
        connected = False  # whether its worker was ever seen

        async def start(self) -> None:
            try:
                await super().start()
            except (RuntimeError, ValueError, OSError) as error:
                self.refusal = str(error).rpartition("stderr:")[2].strip()
                self.status = Status.running  # as dask insists of a job that did not raise

        async def _submit_job(self, script: str) -> str:
            if scheduler == "lsf":  # dask-jobqueue throws away what bsub says of a refusal
                return await self._call([f"bsub < {shlex.quote(script)}"], shell=True)
            return await super()._submit_job(script)

        async def close(self) -> None:
            await super().close()
            self.status = Status.closed

    return Job


_importing = threading.Lock()


@cache
def _jobqueue() -> ModuleType:
    """dask-jobqueue, without the handler for Ctrl-C that importing it sets.

    That handler exits with 0, and setting it fails on any thread but the main one.
    """
    with _importing:
        set_handler = signal.signal
        importer = threading.current_thread()

        def unless_importing(number: int, handler: Any) -> Any:
            if threading.current_thread() is importer:
                return signal.getsignal(number)
            return set_handler(number, handler)

        signal.signal = unless_importing  # type: ignore[assignment]
        try:
            import dask_jobqueue
        finally:
            signal.signal = set_handler
    return dask_jobqueue
