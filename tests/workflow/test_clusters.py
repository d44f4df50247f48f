import os
import subprocess
import threading
from pathlib import Path

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster, Security

import tilegraph as tg
from tests.running import assert_identical, command, engine_on, pixels, whole
from tilegraph.engine.cluster.dask_pool import DaskPool
from tilegraph.engine.cluster.preflight import check_workers
from tilegraph.engine.cluster.resources import available_cores, available_memory

IMAGE = np.random.default_rng(0).integers(0, 256, (100, 150), dtype=np.uint8)
LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
}


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(n_workers=1, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_a_callers_client_is_used_and_left_open(client, tmp_path):
    before = client.run(lambda dask_worker: dask_worker.state.executed_count)
    result = tg.run("denoise", IMAGE, tmp_path / "out.zarr", client=client, tile=64)
    assert_identical(pixels(result.path), whole("denoise", IMAGE))
    assert client.run(lambda dask_worker: dask_worker.state.executed_count) != before


def test_the_command_joins_a_scheduler(client, tmp_path):
    np.save(tmp_path / "in.npy", IMAGE)
    line = (
        "convert",
        tmp_path / "in.npy",
        tmp_path / "out.zarr",
        "--scheduler",
        client.scheduler.address,
    )
    assert command(*line).returncode == 0
    assert_identical(pixels(tmp_path / "out.zarr")[0, 0], IMAGE)


def test_a_batch_joins_a_scheduler(client, tmp_path):
    np.save(tmp_path / "in.npy", IMAGE)
    os.utime(tmp_path / "in.npy", (0, 0))  # or the batch would wait for the copy to end
    line = "batch", "convert", tmp_path / "*.npy", tmp_path / "all"
    assert command(*line, "--scheduler", client.scheduler.address).returncode == 0
    (output,) = tmp_path.glob("all/*.zarr")
    assert_identical(pixels(output)[0, 0], IMAGE)


def test_workers_are_checked_before_work_starts(client, tmp_path, monkeypatch):
    with pytest.raises(tg.TilegraphError, match=r"does not see .*elsewhere.svs"):
        check_workers(DaskPool(client, 1), [tmp_path / "elsewhere.svs"], tmp_path)
    monkeypatch.setattr("tilegraph.engine.cluster.preflight.__version__", "99")
    with pytest.raises(tg.TilegraphError, match=f"runs tilegraph {tg.__version__}, and this is 99"):
        tg.run("convert", IMAGE, tmp_path / "out.zarr", client=client)
    assert not (tmp_path / "out.zarr").exists()


def test_a_run_does_not_wait_for_ever_on_an_empty_or_lost_cluster(tmp_path):
    with (
        LocalCluster(n_workers=0, **LOOPBACK) as cluster,
        Client(cluster.scheduler_address, timeout=3) as client,
    ):
        with pytest.raises(tg.TilegraphError, match="No worker came"):
            engine_on(tmp_path, pool=DaskPool(client, 1, patience=0)).once("a", int)
        threading.Timer(0.5, cluster.close).start()
        with pytest.raises(tg.TilegraphError, match="scheduler was lost"):
            engine_on(tmp_path, pool=DaskPool(client, 1)).once("a", int)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "walltime: is required"),
        ("walltime = 60", "walltime: should be HH:MM:SS"),
        ("walltime = 01:00:00\ncore = 2", "did you mean 'cores'"),
        ('walltime = "1-00:00:00"\nqueue = "a; reboot"', "queue: .*should match"),
        ('walltime = "1:00:00"\nmemory = 8', "memory: should be at least 500MB"),
        ('walltime = "1:00:00"\ncores = 1000000', "cores: should be at least 1 and at most 4,096"),
        (f'walltime = "{"9" * 5000}:00:00"', "walltime: should be HH:MM:SS"),
    ],
)
def test_a_profile_is_checked_before_anything_is_submitted(tmp_path, text, message):
    (tmp_path / "p.toml").write_text(f'scheduler = "slurm"\n{text}')
    with pytest.raises(tg.InputError, match=f"p.toml: .*{message}"):
        tg.run("convert", IMAGE, tmp_path / "out.zarr", cluster=str(tmp_path / "p.toml"))


def test_an_allocation_sets_the_cores_and_the_memory(monkeypatch):
    monkeypatch.delenv("SLURM_MEM_PER_NODE", raising=False)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "700")
    assert (available_cores(), available_memory()) == (1, 700 * 2**20)


@pytest.mark.parametrize(
    "script", sorted(Path(__file__).parents[2].glob("cluster/*.sbatch")), ids=lambda p: p.name
)
def test_ready_scripts_state_their_wall_time(script):
    assert "#SBATCH --time=" in script.read_text()
    assert subprocess.run(["bash", "-n", script]).returncode == 0


def test_a_scheduler_under_tls_is_joined_by_dasks_settings_and_wrong_ones_are_named(tmp_path):
    def convert(address, security=None, ca=None):
        settings = {"distributed.comm.timeouts.connect": "3s"}
        if security:
            (tmp_path / "cert").write_text(security.tls_client_cert)
            (tmp_path / "key").write_text(security.tls_client_key)
            files = {"ca-file": ca or "cert", "client.cert": "cert", "client.key": "key"}
            settings |= {f"distributed.comm.tls.{k}": str(tmp_path / f) for k, f in files.items()}
        with dask.config.set(settings):
            return tg.run("convert", IMAGE, tmp_path / "out.zarr", scheduler=address)

    ours = Security.temporary()
    with LocalCluster(
        n_workers=1, processes=False, protocol="tls://", security=ours, **LOOPBACK
    ) as cluster:
        address = cluster.scheduler_address
        with pytest.raises(tg.InputError, match="TLS needs certificates"):
            convert(address)
        with pytest.raises(tg.InputError, match="cannot be read"):
            convert(address, ours, ca="missing")
        with pytest.raises(tg.InputError, match=r"TLS failed: .*certificate"):
            convert(address, Security.temporary())
        assert_identical(pixels(convert(address, ours).path)[0, 0], IMAGE)
