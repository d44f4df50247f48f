"""A pass that nobody needs does not wait for workers, which a queue may withhold for hours."""

import pytest
from distributed import Client, LocalCluster

from tests.running import engine_on, wait_for
from tilegraph.engine.cluster.dask_pool import DaskPool
from tilegraph.engine.resume import clearing


class Impatient(DaskPool):
    """Fails the test where a real pool would go on waiting."""

    looks = 0

    def _threads(self):
        self.looks += 1
        assert self.looks < 4, "it still waits for a worker"
        return super()._threads()


@pytest.fixture
def pool():
    quiet = {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", **quiet) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield Impatient(client, 1)


def test_ctrl_c_ends_the_pass_beside_the_block(pool, tmp_path):
    engine = engine_on(tmp_path, pool=pool)
    with pytest.raises(KeyboardInterrupt), engine.meanwhile(lambda: engine.once("beside", int)):
        wait_for(lambda: pool.backlog)
        raise KeyboardInterrupt
    assert pool.looks < 4
    assert not pool.backlog


def test_intermediates_are_left_to_the_driver(pool, tmp_path, monkeypatch):
    monkeypatch.setattr(clearing, "_PATIENCE", 0.1)
    (folder := tmp_path / "tiles" / "pass").mkdir(parents=True)
    clearing.clear_intermediates(pool, folder.parent, {str(folder): 10**6})
    assert not list(tmp_path.iterdir())
