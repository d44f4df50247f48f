from types import SimpleNamespace

import pytest

from tilegraph.engine.cluster import pacing
from tilegraph.engine.cluster.pacing import USUAL_COST, Pace


def sizes(cores, threads, cost, count, tile_seconds):
    pace, found = Pace(cost, count), []
    while count > 0:
        found.append(pace.size(count, threads, cores))
        pace.timed(found[-1], found[-1] * tile_seconds)
        count -= found[-1]
    return found


def test_on_a_few_cores_a_slow_tile_is_a_task_and_quick_ones_share():
    assert set(sizes(4, 1, USUAL_COST, 100, 0.5)) == {1}
    assert max(sizes(4, 1, USUAL_COST, 10_000, 0.01)) == 20


@pytest.mark.parametrize("cost", [0.0005, 0.001, 0.004])
@pytest.mark.parametrize("cores", [100, 1000])
def test_a_long_pass_leaves_the_scheduler_time_and_ends_in_a_tile_for_each_thread(cores, cost):
    found = sizes(cores, 4, cost, 200 * cores, 0.5)
    assert len(found) * cost < 0.25 * 200 * 0.5
    assert found[-1] == 4


def test_a_short_pass_takes_fewer_tasks_than_there_are_cores():
    assert len(sizes(1000, 4, 0.001, 6000, 0.005)) < 250


def test_quick_first_tiles_do_not_put_the_rest_in_a_few_tasks():
    pace = Pace(0.001, 24_000)
    for _ in range(10):
        pace.timed(pace.size(24_000, 4, 1000), 1e-6)
    assert pace.size(24_000, 4, 1000) == 2 * 24_000 / 250


def test_a_slow_scheduler_does_not_end_a_pass_in_two_slow_tiles_for_each_thread():
    assert sizes(1000, 4, 0.004, 200_000, 0.6)[-100:] == [4] * 100


def test_a_workers_second_task_waits_for_a_timing_but_not_for_a_slow_tile(monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: 0.0)
    monkeypatch.setattr(pacing, "time", clock)
    slow, quick = Pace(0.001, 24_000), Pace(0.001, 24_000)
    clock.monotonic = lambda: 0.2
    quick.timed(4, 0.02)
    assert slow.may_send(249, 250) and not slow.may_send(250, 250)
    assert quick.may_send(250, 250)
    clock.monotonic = lambda: 0.4
    assert slow.may_send(250, 250)
