import tracemalloc

import numpy as np
import pytest
from skimage import data

from tests.running import run
from tilegraph.engine.resume.pool import perform

IMAGE = np.tile(data.immunohistochemistry(), (3, 3, 1))[:1200, :1200]
SEEDS = np.zeros(IMAGE.shape[:2], np.uint8)
SEEDS[20:30, 20:40], SEEDS[50:60, 20:40] = 1, 2


class Measuring:
    """A pool that notes the most that any one task allocated."""

    peak = 0

    def run(self, name, job, tasks, *_):
        for task in tasks:
            tracemalloc.start()
            try:
                entry = perform(job, task)
                self.peak = max(self.peak, tracemalloc.get_traced_memory()[1])
            finally:
                tracemalloc.stop()
            yield entry


@pytest.mark.parametrize(
    ("recipe", "params"),
    [
        ("slide", {"mpp": 0.5}),
        ("denoise", {}),
        ("denoise", {"method": "local"}),
        ("denoise", {"method": "wavelet"}),
        ("simplify", {}),
        ("kmeans", {"classes": 3}),
        ("regions", {}),
        ("propagate", {"seeds": SEEDS, "graph": "local"}),
        ("inpaint", {"mask": SEEDS}),
        ("saliency", {}),
    ],
)
def test_the_dry_run_bounds_a_task_s_memory_and_is_near_it(tmp_path, recipe, params):
    run(recipe, IMAGE, tmp_path / "first.zarr", tile=512, **params)  # compiling would count too
    pool, out = Measuring(), tmp_path / "out.zarr"
    steps = run(recipe, IMAGE, out, tile=512, dry_run=True, **params).summary["steps"]
    run(recipe, IMAGE, out, tile=512, pool=pool, **params)
    assert pool.peak < max(step["task_memory"] for step in steps) < 6 * pool.peak
