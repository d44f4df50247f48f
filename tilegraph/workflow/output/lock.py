"""One writer for each output, with no kind of lock that shared storage or an object store may lack.

A run writes a lock file of its own into the work folder, then looks for others: of two runs that
start together, at least one sees the other. The owner renews its file; one that is no longer renewed
is a dead run's.
"""

import getpass
import json
import logging
import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from tilegraph.errors import HeldError
from tilegraph.io.storage.paths import is_local, write_whole

# Stored names, which 0.1.0 uses too: so runs of both releases see each other's locks.
LOCK_FOLDER = "hold"
_ACQUIRED = "holds"

RENEW_SECONDS = 5.0
DEAD_SECONDS = 60.0  # without a renewal
_BIRTH_SECONDS = 2  # how far two readings of a process's start time may differ
_TRIES = 6
_JOB_VARIABLES = ("SLURM_JOB_ID", "PBS_JOBID", "JOB_ID", "LSB_JOBID")
log = logging.getLogger("tilegraph")

Owner = dict[str, Any]  # what a lock file says of its run


@contextmanager
def locked(work: Path, output: Path) -> Iterator[None]:
    """Lock the work folder for the length of a run, and remove it afterwards if it is empty."""
    file = work / LOCK_FOLDER / f"{uuid.uuid4().hex}.json"
    owner = _this_run()
    ended = threading.Event()
    renewing = threading.Thread(target=_renew, args=(file, owner, ended), daemon=True)
    try:
        _acquire(file, owner, output)
        renewing.start()
        yield
    finally:
        ended.set()
        if renewing.is_alive():
            renewing.join()
        with suppress(OSError):
            _release(file, owner)


def _acquire(file: Path, owner: Owner, output: Path) -> None:
    for _ in range(_TRIES):
        _write(file, owner)
        others = (path for path in file.parent.iterdir() if path != file and path.suffix == ".json")
        rivals = [rival for path in others if (rival := _live_owner(path, file))]
        if not rivals:
            owner[_ACQUIRED] = True
            _write(file, owner)
            return
        file.unlink()
        if any(rival.get(_ACQUIRED) for rival in rivals):
            break
        time.sleep(random.random())  # both have only just come: one will be back first
    rival = max(rivals, key=lambda rival: bool(rival.get(_ACQUIRED)))
    job = f" (job {rival['job']})" if rival["job"] else ""
    raise HeldError(
        f"{output}: is held by process {rival['pid']} of {rival['user']} on {rival['host']}{job}, "
        f"since {rival['since']}"
    )


def _renew(file: Path, owner: Owner, ended: threading.Event) -> None:
    while not ended.wait(RENEW_SECONDS):
        with suppress(OSError):
            if file.exists():  # else another run has taken this one for dead
                write_whole(file, json.dumps(owner | {"renewed": time.time()}))


def _release(file: Path, owner: Owner) -> None:
    file.unlink(missing_ok=True)
    if not is_local(file):
        return
    if owner.get(_ACQUIRED):
        for draft in file.parent.glob(".*"):  # left by runs that were killed
            draft.unlink()
    file.parent.rmdir()
    file.parent.parent.rmdir()


def _write(file: Path, owner: Owner) -> None:
    for _ in range(_TRIES):
        # A run that is leaving may clear the folder away under this one.
        with suppress(FileNotFoundError, FileExistsError):
            return write_whole(file, json.dumps(owner))
    write_whole(file, json.dumps(owner))


def _live_owner(path: Path, ours: Path) -> Owner | None:
    """The owner of the lock file at `path`; or None, and the file is removed, if it has died."""
    owner = _read(path)
    if owner and owner["system"] == _system():
        if _is_running(owner):
            return owner
    elif owner:
        # Both times are the file system's, so the hosts' clocks need not agree.
        with suppress(FileNotFoundError):
            age = ours.stat().st_mtime - path.stat().st_mtime
            deadline = time.monotonic() + DEAD_SECONDS - age
            log.info("Waiting to see if the run on %s is still alive", owner["host"])
            while time.monotonic() < deadline:
                time.sleep(RENEW_SECONDS / 10)
                if (renewed := _read(path)) != owner:
                    return renewed
    path.unlink(missing_ok=True)
    return None


def _is_running(owner: Owner) -> bool:
    """A process id is used again in time, so the process must also have started when it said."""
    try:
        process = psutil.Process(owner["pid"])
        same = abs(process.create_time() - owner["born"]) < _BIRTH_SECONDS
        return same and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def _read(path: Path) -> Owner | None:
    try:
        return json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return None


def _this_run() -> Owner:
    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        user = "an unnamed user"
    return {
        "format": 1,
        "host": socket.gethostname(),
        "system": _system(),
        "pid": os.getpid(),
        "born": psutil.Process().create_time(),
        "user": user,
        "job": next(filter(None, map(os.environ.get, _JOB_VARIABLES)), None),
        "since": time.strftime("%Y-%m-%d %H:%M:%S"),
    }


def _system() -> str:
    """Where process ids mean the same: Linux's containers share a host's name but not its ids."""
    with suppress(OSError):
        return f"{socket.gethostname()} {os.readlink('/proc/self/ns/pid')}"
    return socket.gethostname()
