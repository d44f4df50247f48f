import dask.array
import numpy as np
import psutil
import pytest
import zarr
from distributed import get_worker
from threadpoolctl import threadpool_limits

import tilegraph as tg
from tests.running import assert_identical, engine_on, pixels, run, whole
from tilegraph.engine.cluster.dask_pool import DaskPool
from tilegraph.engine.cluster.embedded import embedded_client

IMAGE = np.random.default_rng(0).integers(0, 256, (150, 170, 3), dtype=np.uint8)
LOCAL = {"method": "local", "iterations": 40}  # a halo wider than a tile


@pytest.mark.parametrize(("workers", "processes"), [(1, 0), (2, 0), (2, 2)])
def test_any_workers_give_the_whole_solve(tmp_path, workers, processes):
    chain = tmp_path / "chain.toml"
    chain.write_text('[denoise]\nmethod = "local"\niterations = 40\n[kmeans]\nclasses = 4')
    seen = []
    options = {"tile": 64, "workers": workers, "processes": processes, "progress": seen.append}
    result = tg.run(chain, IMAGE, tmp_path / "out.zarr", **options)
    assert_identical(result.array().compute(), whole(chain, IMAGE)[0, 0])
    assert seen[-1].done == seen[-1].total


@pytest.mark.parametrize("processes", [0, 1])
def test_the_embedded_cluster_listens_on_loopback_and_bounds_its_tasks(tmp_path, processes):
    def listeners():
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        return {c.laddr for p in family for c in p.net_connections() if c.status == "LISTEN"}

    before = listeners()
    with embedded_client(2, processes) as client:
        assert {address.ip for address in listeners() - before} == {"127.0.0.1"}
        engine = engine_on(tmp_path, pool=DaskPool(client, 2))
        held = engine.gather("held", lambda _: len(get_worker().state.tasks), (1, 6400, 6400))
        counts = [count for _, count in held]
    assert len(counts) == 10_000
    assert max(counts) < 50


def test_denoise_in_memory_equals_the_tiled_run(tmp_path):
    stored = pixels(run("denoise", IMAGE, tmp_path / "out.zarr", tile=64, **LOCAL).path)[:, 0]
    assert_identical(tg.denoise(IMAGE, channel_axis=-1, **LOCAL), stored.transpose(1, 2, 0))
    assert_identical(tg.denoise(IMAGE.transpose(2, 0, 1), channel_axis=0, **LOCAL), stored)


@pytest.mark.parametrize(
    ("image", "keywords", "message"),
    [
        (np.zeros(5), {}, "2 or 3 axes"),
        (IMAGE, {"channel_axis": 3}, "no axis 3"),
        (IMAGE, {"sigma": -1}, "sigma"),
        (IMAGE, {"methd": "local"}, "did you mean 'method'"),
    ],
)
def test_denoise_explains_bad_arguments(image, keywords, message):
    with pytest.raises(ValueError, match=message):
        tg.denoise(image, **keywords)


@pytest.mark.parametrize("wrap", [np.asarray, zarr.array, dask.array.from_array])
def test_arrays_of_any_kind_open_and_run(tmp_path, wrap):
    volume = np.random.default_rng(0).integers(0, 999, (2, 3, 4, 20, 30), dtype=np.uint16)
    result = run("convert", wrap(volume), tmp_path / "out.zarr", axes="tczyx", tile_depth=3)
    for opened in (tg.open(wrap(volume), axes="tczyx"), tg.open(result.path)):
        assert (opened.axes, opened.shape, opened.mpp) == ("tczyx", volume.shape, None)
        assert_identical(np.asarray(opened), volume)
        assert_identical(opened[1, :, 1:3, 5, ::-2], volume[1, :, 1:3, 5, ::-2])


def test_the_callers_blas_threads_change_nothing():
    noise = np.random.default_rng(0).integers(0, 256, (768, 768, 3), dtype=np.uint8)
    results = []
    for threads in (1, 2):
        with threadpool_limits(threads):
            results.append(tg.denoise(noise, channel_axis=-1, method="local", iterations=60))
    assert_identical(*results)
