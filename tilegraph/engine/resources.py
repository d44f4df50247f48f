"""The cores and memory that this process may use."""

import os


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
