"""The cores and memory that this process may use."""

import ctypes
import math
import os
import platform
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

# Each tile frees and allocates the same large arrays. glibc would hand them back to the system and
# fault them in again, which costs a fifth of the time; under dask's own setting, half.
MALLOC = {
    "MALLOC_TRIM_THRESHOLD_": 256 << 20,
    "MALLOC_MMAP_THRESHOLD_": 32 << 20,
    "MALLOC_ARENA_MAX": 1,
}
_MALLOPT = -1, -3, -8  # the same three, as glibc numbers them
_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")
# The hard and the soft limit in version 2, and then in version 1.
_MEMORY_LIMITS = "memory.max", "memory.high", "memory.limit_in_bytes", "memory.soft_limit_in_bytes"


def keep_freed_memory() -> None:
    """Apply `MALLOC` to this process, which must be our own and not a caller's."""
    if platform.libc_ver()[0] == "glibc":
        for number, (name, value) in zip(_MALLOPT, MALLOC.items(), strict=True):
            if name not in os.environ:
                ctypes.CDLL(None).mallopt(number, value)


def available_cores() -> int:
    """The least of the affinity mask, the cgroup quota and the scheduler's allocation."""
    names = ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NCPUS", "NSLOTS", "LSB_DJOB_NUMPROC")
    granted = next(filter(None, map(_granted, names)), _machine_cores())
    return min(_machine_cores(), granted, *_cgroup_cores())


def available_memory() -> int:
    """In bytes: the least of the machine's memory, the cgroup's limit and Slurm's allocation."""
    megabytes = _granted("SLURM_MEM_PER_NODE") or _granted("SLURM_MEM_PER_CPU") * available_cores()
    return min(_machine_memory(), megabytes * 2**20 or _machine_memory(), *_cgroup_memory())


# dask has these two as well, but importing it takes longer than a small run.
def _machine_cores() -> int:
    process = psutil.Process()
    return len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else os.cpu_count() or 1


def _machine_memory() -> int:
    total = psutil.virtual_memory().total
    if sys.platform == "win32":
        return total
    import resource

    _, limit = resource.getrlimit(resource.RLIMIT_RSS)  # some schedulers give their limit so
    return min(total, limit) if limit > 0 else total


def _cgroup_cores() -> Iterator[int]:
    for folder in _cgroups("cpu"):
        quota_and_period = _numbers(folder / "cpu.max") or [
            *_numbers(folder / "cpu.cfs_quota_us"),
            *_numbers(folder / "cpu.cfs_period_us"),
        ]
        if len(quota_and_period) == 2:
            yield math.ceil(quota_and_period[0] / quota_and_period[1])


def _cgroup_memory() -> Iterator[int]:
    for folder in _cgroups("memory"):
        for name in _MEMORY_LIMITS:
            yield from _numbers(folder / name)


def _cgroups(controller: str) -> Iterator[Path]:
    """This process's cgroup and all above it. systemd and Slurm set limits well below the root."""
    for line in _text(_OWN_CGROUPS).splitlines():
        controllers, _, place = line.partition(":")[2].partition(":")
        # Version 2 has one tree, which names no controller; version 1 has a tree for each.
        if controllers and controller not in controllers.split(","):
            continue
        top = _CGROUP_ROOT / controller if controllers else _CGROUP_ROOT
        parts = PurePosixPath(place).parts[1:]
        if ".." in parts:  # it lies outside what this container sees, which is only the top
            parts = ()
        yield from (top.joinpath(*parts[:depth]) for depth in range(len(parts) + 1))


def _numbers(file: Path) -> list[int]:
    """The positive numbers in a file; "max" and -1 stand for no limit."""
    return [int(word) for word in _text(file).split() if word.isdecimal() and int(word)]


def _text(file: Path) -> str:
    try:
        return file.read_text(errors="surrogateescape")
    except OSError:
        return ""


def _granted(variable: str) -> int:
    value = os.environ.get(variable, "")
    return int(value) if value.isdecimal() else 0
