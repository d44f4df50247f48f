"""Workers delete the intermediates of a large run."""

import numpy as np
import pytest

from tests.running import files_of, run
from tilegraph.engine.resume import clearing
from tilegraph.engine.resume.pool import InlinePool
from tilegraph.errors import TilegraphError

MASK = np.random.default_rng(0).integers(
    0, 2, (768, 768), dtype=np.uint8
)  # so many tiles use shelves


class Watching(InlinePool):
    """Keeps the tasks that delete, and counts the intermediates before and after them."""

    def __init__(self, work, fails=False):
        self.work, self.fails, self.counts, self.deletions = work, fails, [], []

    def run(self, name, job, tasks, *arguments):
        if name != clearing.CLEARING:
            yield from super().run(name, job, tasks, *arguments)
            return
        if self.fails:
            raise TilegraphError("No worker came")
        tasks = list(tasks)
        self.deletions = [(job, task) for task in tasks]
        self._count()
        yield from super().run(name, job, tasks, *arguments)
        self._count()

    def _count(self):
        self.counts.append(sum(file.is_file() for file in self.work.glob("spent-*/**/*")))


@pytest.fixture(autouse=True)
def few_files_are_many(monkeypatch):
    monkeypatch.setattr(clearing, "_MANY_FILES", 1)


@pytest.mark.parametrize("fails", [False, True])
def test_nothing_is_left_even_if_the_workers_are_lost(tmp_path, fails):
    out = tmp_path / "out.zarr"
    pool = Watching(out / ".tilegraph", fails)
    run("label", MASK, out, tile=64, min_area=2, pool=pool)
    assert fails or (pool.counts[0] > 100 and pool.counts[1] == 1)  # the driver stored the input
    assert not pool.work.exists()
    run("label", MASK, tmp_path / "plain" / "out.zarr", tile=64, min_area=2)
    assert files_of(out) == files_of(tmp_path / "plain" / "out.zarr")


def test_a_late_task_deletes_nothing_of_the_next_run(tmp_path):
    folder = tmp_path / "tiles" / "pass"
    folder.mkdir(parents=True)
    pool = Watching(tmp_path)
    clearing.clear_intermediates(pool, folder.parent, {str(folder): 1})
    folder.mkdir(parents=True)
    ((job, task),) = pool.deletions
    job(*task)
    assert folder.exists()
