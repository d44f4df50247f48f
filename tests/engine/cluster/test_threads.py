import subprocess
import sys
import threading
import time

import numpy as np
import pytest

from tests.running import engine_on
from tilegraph.engine.cluster.threads import thread_pool
from tilegraph.errors import TilegraphError

# Tasks get a copy of all that their function holds, but find these by name.
CALLS = []
BOTH = threading.Barrier(2)
RELEASE = threading.Event()


@pytest.fixture
def pool():
    CALLS.clear()
    RELEASE.clear()
    with thread_pool(2) as threads:
        yield threads
        RELEASE.set()


def meet(item):
    BOTH.wait(60)
    return item


def fail_once(item):
    CALLS.append(item)
    if CALLS.count(item) == 1:
        raise OSError("for a moment")
    return item


def fail_on_three(item):
    CALLS.append(item)
    if item == 3 and not RELEASE.is_set():
        raise OSError("for good")
    return item


def linger(item):
    CALLS.append(item)
    time.sleep(0.01)
    CALLS.append(item)


def hang(item):
    RELEASE.wait(60)


def test_tasks_run_side_by_side_and_come_back_in_order(tmp_path, pool):
    assert list(engine_on(tmp_path, pool=pool).each("a", meet, range(40))) == list(range(40))


def test_a_task_gets_a_second_try(tmp_path, pool):
    assert list(engine_on(tmp_path, pool=pool).each("a", fail_once, range(5))) == list(range(5))


def test_a_failure_ends_the_pass_and_keeps_what_was_done(tmp_path, pool):
    with pytest.raises(OSError, match="for good"):
        list(engine_on(tmp_path, pool=pool).each("a", fail_on_three, range(500)))
    assert CALLS.count(3) == 2
    assert len(CALLS) < 500
    RELEASE.set()
    list(engine_on(tmp_path, pool=pool).each("a", fail_on_three, range(500)))
    assert sorted(CALLS) == sorted([*range(500), 3, 3])


def test_with_little_memory_fewer_tasks_run_at_once(tmp_path, pool):
    engine = engine_on(tmp_path, pool=pool)
    engine.runner.at_once = 1
    list(engine.each("a", linger, range(6)))
    assert np.repeat(range(6), 2).tolist() == CALLS


def test_a_stop_does_not_wait_for_a_task(tmp_path, pool):
    threading.Timer(0.05, pool.stopping.set).start()
    with pytest.raises(TilegraphError, match="stopped"):
        list(engine_on(tmp_path, pool=pool).each("a", hang, range(2)))


def test_a_task_that_a_cluster_could_not_run_is_refused(tmp_path, pool):
    engine = engine_on(tmp_path, pool=pool)
    with pytest.raises(TypeError, match="refers to the engine"):
        engine.once("a", lambda: engine.tile)


def test_a_run_on_threads_imports_no_scheduler(tmp_path):
    program = (
        "import sys, numpy, tilegraph\n"
        "tilegraph.run('convert', numpy.eye(70), sys.argv[1], workers=2)\n"
        "print({'dask', 'distributed'} & set(sys.modules))"
    )
    line = [sys.executable, "-c", program, tmp_path / "out.zarr"]
    assert subprocess.check_output(line, text=True).strip() == "set()"
