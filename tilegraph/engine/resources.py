"""The cores and memory that this process may use."""

import os


def available_cores() -> int:
    """The least of the affinity mask, the cgroup quota and the Slurm allocation."""
    from dask.system import cpu_count

    granted = os.environ.get("SLURM_CPUS_PER_TASK", "")
    return min(cpu_count(), int(granted)) if granted.isdigit() else cpu_count()


def available_memory() -> int:
    """In bytes: the least of the machine's memory and the cgroup's limit."""
    from distributed.system import memory_limit

    return memory_limit()
