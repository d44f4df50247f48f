import tracemalloc

import numpy as np
import pytest
from skimage import data

from tests.running import run
from tests.solvers.noise.synthetic import blurred_noise, cells, expose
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


PHOTONS = expose(cells((256, 256)))[1].astype(np.uint16)
CAMERA = np.moveaxis(60 + 4 * cells((256, 256)) + blurred_noise((3, 256, 256), 6), 0, -1)


@pytest.mark.parametrize(("kind", "method"), [("photon", "nonlocal"), ("correlated", "local")])
def test_real_noise_keeps_to_one_bound_however_large_the_image(tmp_path, kind, method):
    part = PHOTONS if kind == "photon" else CAMERA.astype(np.uint8)
    options = {"tile": 256, "method": method}
    run("denoise", part, tmp_path / "first.zarr", **options)  # compiling would count too
    bounds = set()
    for copies in (3, 7):
        image = np.tile(part, (copies, copies, 1)[: part.ndim])
        pool, out = Measuring(), tmp_path / f"{copies}.zarr"
        (step,) = run("denoise", image, out, dry_run=True, **options).summary["steps"]
        assert run("denoise", image, out, pool=pool, **options).summary["noise"] == kind
        assert pool.peak < step["task_memory"]
        bounds.add(step["task_memory"])
    assert len(bounds) == 1
