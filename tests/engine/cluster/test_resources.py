import pytest

from tilegraph.engine.cluster import resources

GIB = 2**30
TREES = {
    "version 2": {
        "own": "0::/system.slice/job_7/step_0\n",
        "system.slice/memory.max": f"{3 * GIB}\n",
        "system.slice/cpu.max": "max 100000\n",
        "system.slice/job_7/memory.high": f"{GIB}\n",
        "system.slice/job_7/cpu.max": "250000 100000\n",
        "system.slice/job_7/step_0/memory.max": "max\n",
        "system.slice/job_7/step_0/cpu.max": "800000 100000\n",
        "system.slice/job_8/memory.max": "1000\n",
    },
    "version 1": {
        "own": "5:memory:/slurm/job_7/step_0\n3:cpu,cpuacct:/a:b\n2:cpuset:/other\n0::/\n",
        "memory/memory.limit_in_bytes": "9223372036854771712\n",
        "memory/slurm/job_7/memory.limit_in_bytes": f"{GIB}\n",
        "memory/other/memory.limit_in_bytes": "1000\n",
        "cpu/cpu.cfs_quota_us": "-1\n",
        "cpu/cpu.cfs_period_us": "100000\n",
        "cpu/a:b/cpu.cfs_quota_us": "300000\n",
        "cpu/a:b/cpu.cfs_period_us": "100000\n",
    },
}


@pytest.fixture(autouse=True)
def large_machine(tmp_path, monkeypatch):
    monkeypatch.setattr(resources, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(resources, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(resources, "_granted", lambda _: 0)
    monkeypatch.setattr(resources, "_machine_cores", lambda: 64)
    monkeypatch.setattr(resources, "_machine_memory", lambda: 256 * GIB)


@pytest.mark.parametrize("tree", TREES)
def test_the_least_limit_on_the_way_up_holds(tmp_path, tree):
    for name, text in TREES[tree].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (resources.available_cores(), resources.available_memory()) == (3, GIB)


def test_without_cgroups_the_machine_is_the_limit():
    assert (resources.available_cores(), resources.available_memory()) == (64, 256 * GIB)
