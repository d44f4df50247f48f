"""One writer for each output, with no lock that a shared file system or an object store might lack.

A run leaves its card in the work folder, then looks for others: of two that start together, at
least one sees the other. The holder renews its card; one that is no longer renewed is a dead run's.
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

HOLD = "hold"
RENEW_SECONDS, DEAD_SECONDS = 5.0, 60.0
_TRIES = 6
log = logging.getLogger("tilegraph")


@contextmanager
def holding(work: Path, output: Path) -> Iterator[None]:
    """Hold the work folder for the length of a run, and remove it after if it is empty."""
    file, card, done = work / HOLD / f"{uuid.uuid4().hex}.json", _card(), threading.Event()

    def renew() -> None:
        while not done.wait(RENEW_SECONDS):
            with suppress(OSError):
                if file.exists():  # else another run took this one for dead
                    write_whole(file, json.dumps(card | {"renewed": time.time()}))

    renewing = threading.Thread(target=renew, daemon=True)
    try:
        _take(file, card, output)
        renewing.start()
        yield
    finally:
        done.set()
        if renewing.is_alive():
            renewing.join()
        with suppress(OSError):
            file.unlink(missing_ok=True)
            if is_local(work):
                for draft in file.parent.glob(".*") if card.get("holds") else ():
                    draft.unlink()
                file.parent.rmdir()
                work.rmdir()


def _take(file: Path, card: dict[str, Any], output: Path) -> None:
    for _ in range(_TRIES):
        _leave(file, card)
        others = (path for path in file.parent.iterdir() if path != file and path.suffix == ".json")
        rivals = [rival for path in others if (rival := _if_alive(path, file))]
        if not rivals:
            card["holds"] = True
            _leave(file, card)
            return
        file.unlink()
        if any(rival.get("holds") for rival in rivals):
            break
        time.sleep(random.random())  # both have only just come: one will be back first
    rival = max(rivals, key=lambda rival: bool(rival.get("holds")))
    job = f" (job {rival['job']})" if rival["job"] else ""
    raise HeldError(
        f"{output}: is held by process {rival['pid']} of {rival['user']} on {rival['host']}{job}, "
        f"since {rival['since']}"
    )


def _leave(file: Path, card: dict[str, Any]) -> None:
    for _ in range(_TRIES):
        # A run that is leaving may clear the folder away under this one.
        with suppress(FileNotFoundError, FileExistsError):
            return write_whole(file, json.dumps(card))
    write_whole(file, json.dumps(card))


def _if_alive(path: Path, ours: Path) -> dict[str, Any] | None:
    """The card at `path`; or None, and the card is removed, if its run has died."""
    card = _read(path)
    if card and card["system"] == _system():
        with suppress(psutil.Error):
            process = psutil.Process(card["pid"])
            if abs(process.create_time() - card["born"]) < 2 and process.status() != "zombie":
                return card
    elif card:
        # Both times are the file system's, so the hosts' clocks need not agree.
        with suppress(FileNotFoundError):
            deadline = (
                time.monotonic() + DEAD_SECONDS - (ours.stat().st_mtime - path.stat().st_mtime)
            )
            log.info("Waiting to see if the run on %s is still alive", card["host"])
            while time.monotonic() < deadline:
                time.sleep(RENEW_SECONDS / 10)
                if (now := _read(path)) != card:
                    return now
    path.unlink(missing_ok=True)
    return None


def _read(path: Path) -> dict[str, Any] | None:
    try:
        return json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return None


def _card() -> dict[str, Any]:
    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        user = "an unnamed user"
    jobs = (os.environ.get(name) for name in ("SLURM_JOB_ID", "PBS_JOBID", "JOB_ID", "LSB_JOBID"))
    return {
        "format": 1,
        "host": socket.gethostname(),
        "system": _system(),
        "pid": os.getpid(),
        "born": psutil.Process().create_time(),
        "user": user,
        "job": next(filter(None, jobs), None),
        "since": time.strftime("%Y-%m-%d %H:%M:%S"),
    }


def _system() -> str:
    """Where process ids mean the same: containers share a host's name but not its ids."""
    with suppress(OSError):
        return f"{socket.gethostname()} {os.readlink('/proc/self/ns/pid')}"
    return socket.gethostname()
