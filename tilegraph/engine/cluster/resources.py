"""The cores and memory that this process may use."""

import ctypes
import os
import platform

# Each tile frees and allocates the same large arrays. glibc would hand them back to the system and
# fault them in again, which costs a fifth of the time; under dask's own setting, half.
MALLOC = {
    "MALLOC_TRIM_THRESHOLD_": 256 << 20,
    "MALLOC_MMAP_THRESHOLD_": 32 << 20,
    "MALLOC_ARENA_MAX": 1,
}
_MALLOPT = -1, -3, -8  # the same three, as glibc numbers them


def keep_freed_memory() -> None:
    """Apply `MALLOC` to this process, which must be our own and not a caller's."""
    if platform.libc_ver()[0] == "glibc":
        for number, (name, value) in zip(_MALLOPT, MALLOC.items(), strict=True):
            if name not in os.environ:
                ctypes.CDLL(None).mallopt(number, value)


def available_cores() -> int:
    """The least of the affinity mask, the cgroup quota and the scheduler's allocation."""
    from dask.system import cpu_count

    names = ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NCPUS", "NSLOTS", "LSB_DJOB_NUMPROC")
    return min(cpu_count(), next(filter(None, map(_granted, names)), cpu_count()))


def available_memory() -> int:
    """In bytes: the least of the machine's memory, the cgroup's limit and Slurm's allocation."""
    from distributed.system import memory_limit

    megabytes = _granted("SLURM_MEM_PER_NODE") or _granted("SLURM_MEM_PER_CPU") * available_cores()
    return min(memory_limit(), megabytes * 2**20 or memory_limit())


def _granted(variable: str) -> int:
    value = os.environ.get(variable, "")
    return int(value) if value.isdigit() else 0
