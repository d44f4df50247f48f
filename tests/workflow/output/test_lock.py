import json
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tilegraph.errors import HeldError
from tilegraph.workflow.output import lock


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(lock, "RENEW_SECONDS", 0.05)


def test_a_live_run_on_another_host_is_named(tmp_path, monkeypatch):
    with lock.locked(tmp_path / "work", tmp_path):
        monkeypatch.setattr(lock, "_system", lambda: "another host")
        with (
            pytest.raises(HeldError, match=f"process {os.getpid()}"),
            lock.locked(tmp_path / "work", tmp_path),
        ):
            pass
    assert not (tmp_path / "work").exists()


def test_a_dead_run_on_another_host_clears(tmp_path):
    (card := tmp_path / "hold" / "old.json").parent.mkdir()
    card.write_text(json.dumps(lock._this_run() | {"system": "another host", "holds": True}))
    os.utime(card, (time.time() - lock.DEAD_SECONDS + 0.3,) * 2)
    with lock.locked(tmp_path, tmp_path):
        assert not card.exists()


def test_of_runs_that_start_together_one_holds(tmp_path):
    start, end, held = threading.Barrier(4), threading.Barrier(4), []

    def contend():
        start.wait()
        try:
            with lock.locked(tmp_path / "work", tmp_path):
                held.append(True)
                end.wait(60)
        except HeldError:
            end.wait(60)

    with ThreadPoolExecutor(4) as threads:
        for future in [threads.submit(contend) for _ in range(4)]:
            future.result()
    assert held == [True]
