"""Threads that hand their tasks to child processes."""

import os
import signal
import subprocess
import sys
import time
from functools import partial

import numpy as np
import psutil
import pytest
import tifffile

from tests.running import COMMAND, command, engine_on, files_of, wait_for
from tests.steps.histology.slides import slide
from tilegraph.engine.cluster.threads import thread_pool
from tilegraph.errors import InputError
from tilegraph.workflow.compute import Compute
from tilegraph.workflow.options import Options
from tilegraph.workflow.recipe import load_recipe


def children_of(pid):
    family = psutil.Process(pid).children()
    return [child for child in family if "tilegraph.engine.cluster.child" in child.cmdline()]


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.fixture
def engine(tmp_path):
    with thread_pool(2) as pool:
        pool.start_children()
        pool.start_children()  # as for the next input of a batch
        wait_for(lambda: pool._children[1].ready)
        (child,) = children_of(os.getpid())
        yield engine_on(tmp_path, pool=pool)
    assert not child.is_running()


def meeting(folder):
    """A task that goes on only once both processes have begun one."""

    def meet(then, item):
        (folder / f"{os.getpid()}.begun").touch()
        deadline = time.monotonic() + 60
        while len(list(folder.glob("*.begun"))) < 2 and time.monotonic() < deadline:
            time.sleep(0.01)
        return then(item)

    return meet


def test_tasks_run_here_and_in_the_child_and_may_print(engine, tmp_path):
    for name in ("first", "second"):
        task = partial(meeting(tmp_path), lambda n, name=name: (print(n), name, n, os.getpid()))
        _, names, numbers, pids = zip(*engine.each(name, task, range(20)), strict=True)
        assert (set(names), numbers) == ({name}, tuple(range(20)))
        assert len(set(pids)) == 2
        for file in tmp_path.glob("*.begun"):
            file.unlink()


def test_a_child_that_dies_leaves_its_tasks_to_the_thread(engine, tmp_path):
    parent = os.getpid()
    task = partial(meeting(tmp_path), lambda n: n if os.getpid() == parent else os._exit(1))
    assert list(engine.each("tasks", task, range(20))) == list(range(20))
    assert not children_of(parent)


def test_an_error_in_a_child_is_raised_in_the_parent(engine, tmp_path):
    parent = os.getpid()

    def fail_from_the_child_on(item):
        if os.getpid() != parent:
            (tmp_path / f"bad-{item}").touch()
        if (tmp_path / f"bad-{item}").exists():
            raise InputError("a bad tile")

    with pytest.raises(InputError, match="a bad tile"):
        list(engine.each("tasks", partial(meeting(tmp_path), fail_from_the_child_on), range(20)))


def test_a_child_that_cannot_start_is_done_without(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "no-python"))
    with thread_pool(2) as pool:
        pool.start_children()
        assert list(engine_on(tmp_path, pool=pool).each("tasks", abs, [-1, -2])) == [1, 2]


def test_only_a_command_on_a_large_slide_with_memory_to_spare_has_children(tmp_path):
    def has_children(recipe="slide", settings=None, pixels=10**8, as_command=True, **options):
        compute = Compute(
            Options(**{"workers": 2, "memory": "8GB"} | options), as_command=as_command
        )
        return compute.child_memory(load_recipe(recipe, settings), pixels) > 0

    (mine := tmp_path / "mine.toml").write_text(
        "version = 1\n[apply]\n[tissue]\n[nuclei]\n[measure]"
    )
    assert has_children()
    assert not has_children(as_command=False)
    assert not has_children(pixels=10**6)
    assert not has_children("denoise")
    assert not has_children(mine, {"function": "numpy:negative", "halo": 0})
    for options in ({"workers": 1}, {"workers": 8}, {"processes": 0}, {"memory": "2GB"}):
        assert not has_children(**options)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_command_leaves_no_child_and_resumes_to_the_same_files(tmp_path, number):
    image = np.full((4096, 4160, 3), slide()[0, 0])
    image[:1600, :2000] = np.tile(slide("ihc"), (5, 5, 1))
    tifffile.imwrite(source := tmp_path / "in.tif", image, tile=(256, 256))
    options = "--mpp", "0.5", "--tile", "512", "--workers", "2", "--memory", "4GB", "-q"
    line = [*COMMAND, "segment", source, tmp_path / "out", *options]
    driver = subprocess.Popen(line, stderr=subprocess.PIPE, text=True, start_new_session=True)
    wait_for(lambda: any(tmp_path.glob("out/.tilegraph/done/nuclei/field/0*")))
    (child,) = children_of(driver.pid)
    (os.killpg if number == signal.SIGINT else os.kill)(driver.pid, number)  # as Ctrl-C does
    assert "Traceback" not in driver.communicate(timeout=60)[1]
    wait_for(lambda: has_ended(child), 60)

    assert command(*line[len(COMMAND) :]).returncode == 0
    assert command("segment", source, tmp_path / "one", *options, "--processes", 0).returncode == 0
    assert files_of(tmp_path / "out") == files_of(tmp_path / "one")
