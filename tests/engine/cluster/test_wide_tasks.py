"""Tasks that spread over a worker's threads, as they do on many cores."""

import gc
import time

import pytest
from distributed import Client, LocalCluster, get_worker

from tests.running import engine_on, wait_for
from tilegraph.engine.cluster import dask_pool, inbox
from tilegraph.engine.cluster.dask_pool import DaskPool
from tilegraph.engine.cluster.pacing import Pace

THREADS = 3
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}


@pytest.fixture
def client():
    usual = gc.get_threshold()
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=THREADS, processes=False, **LOOPBACK
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
    gc.set_threshold(*usual)


def nap(number):
    began = time.perf_counter()
    time.sleep(0.01)
    return number, get_worker().address, began, time.perf_counter()


def most_at_once(spans):
    return max(sum(began <= at < ended for began, ended in spans) for at, _ in spans)


def test_each_worker_runs_as_many_tiles_as_it_has_threads_in_few_tasks(client, tmp_path):
    pool = DaskPool(client, 1000)
    naps = list(engine_on(tmp_path, pool=pool).each("naps", nap, range(300)))
    assert [number for number, *_ in naps] == list(range(300))
    assert pool.dask_tasks <= 300 / THREADS
    for worker in client.nthreads():
        assert most_at_once([span for _, address, *span in naps if address == worker]) == THREADS


def test_short_memory_keeps_tasks_on_one_thread(client, tmp_path):
    engine = engine_on(tmp_path, pool=DaskPool(client, 1000))
    engine.runner.at_once = 2
    assert most_at_once([span for _, _, *span in engine.each("naps", nap, range(70))]) <= 2


def test_tasks_that_prefer_a_lost_worker_go_to_another(client, tmp_path, monkeypatch):
    monkeypatch.setattr(dask_pool, "_CHECK_SECONDS", 600)  # so the pool goes on naming it
    naps = engine_on(tmp_path, pool=DaskPool(client, 1000)).each("naps", nap, range(200))
    _, lost, *_ = next(naps)
    client.sync(client.cluster.scheduler.remove_worker, lost, stimulus_id="test")
    rest = list(naps)
    assert [number for number, *_ in rest] == list(range(1, 200))
    assert rest[-1][1] != lost


def test_a_failed_tile_is_tried_again_and_then_ends_the_pass(client, tmp_path):
    def fail_once(number):
        if number == 70 and not (tmp_path / "failed").exists():
            (tmp_path / "failed").touch()
            raise OSError
        return number

    engine = engine_on(tmp_path / "work", pool=DaskPool(client, 1000))
    assert list(engine.each("once", fail_once, range(100))) == list(range(100))
    with pytest.raises(ZeroDivisionError):
        list(engine.each("always", lambda number: 1 / (number - 70), range(100)))


def test_tasks_that_were_held_back_go_without_waiting_for_a_result(client, tmp_path, monkeypatch):
    def meet(number):
        (tmp_path / str(number)).touch()
        wait_for(lambda: all((tmp_path / name).exists() for name in "01"), seconds=20)

    answers = iter([True, False, False])
    monkeypatch.setattr(Pace, "may_send", lambda *_: next(answers, True))
    engine = engine_on(tmp_path / "work", pool=DaskPool(client, 2))
    assert len(list(engine.each("meet", meet, range(2)))) == 2


def fetched(client):
    events = (event for _, event in client.get_events("all"))
    return sum(event["count"] for event in events if event.get("action") == "gather")


def test_small_outcomes_are_posted_and_large_ones_are_fetched(client, tmp_path):
    engine = engine_on(tmp_path, pool=DaskPool(client, 1000))
    assert list(engine.each("small", abs, range(100))) == list(range(100))
    assert fetched(client) == 0
    size = inbox._MOST_POSTED_BYTES + 1
    assert engine.once("large", lambda: b"x" * size) == b"x" * size
    assert fetched(client) == 1


def test_a_closed_pool_leaves_the_scheduler_and_the_collector_as_they_were(client, tmp_path):
    def topics():
        return [topic for topic in client.get_events() if topic.startswith("tilegraph")]

    usual = gc.get_threshold()
    pool = DaskPool(client, 1000)
    engine_on(tmp_path, pool=pool).once("one", int)
    assert topics()
    pool.close()
    assert not topics()
    assert gc.get_threshold() == usual
