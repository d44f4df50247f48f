"""Our own codecs beside the libraries that could replace them, in CPU seconds.

    pip install tensorstore zarrs "pyvips[binary]" ngff-zarr ome-zarr-models
    python scripts/bench_libraries.py CMU-1-Small-Region.svs

A library is worth taking if what it adds is under a tenth of the command that uses it.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyvips
import tensorstore
import zarr

import tilegraph as tg
from tilegraph.io.formats.open import open_source
from tilegraph.io.formats.writers import write_file
from tilegraph.io.formats.zarr.tile_array import TileArray
from tilegraph.io.image import Image, Meta
from tilegraph.io.image.raster import ArrayRaster
from tilegraph.region import Region

SIDE = 2048  # of a usual tile


def cpu_seconds(call, repeats=3):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times)


def process_seconds(*arguments):
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, *map(str, arguments)], check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def show(work, **calls):
    times = (f"{name} {1000 * cpu_seconds(call):.0f} ms" for name, call in calls.items())
    print(f"{work}: {', '.join(times)}")


def shards(name, tile, folder):
    """The same shard, with the same codecs, through each library."""
    sizes = {"c": len(tile), "y": SIDE, "x": SIDE}
    ours = TileArray(folder / name, sizes, tile.dtype, (1, SIDE, SIDE), "0.5")
    ours.commit(ours.path)
    region = Region.of(ours.shape)
    store = {"driver": "file", "path": str(ours.path)}
    context = {"file_io_sync": False, "data_copy_concurrency": {"limit": 1}}
    arrays = {
        "tensorstore": tensorstore.open(
            {"driver": "zarr3", "kvstore": store, "context": context}
        ).result(),
        "zarr": zarr.open_array(ours.path),
    }
    with zarr.config.set({"codec_pipeline.path": "zarrs.ZarrsCodecPipeline"}):
        arrays["zarrs"] = zarr.open_array(ours.path)
    writes = {key: lambda a=array: a.__setitem__(..., tile) for key, array in arrays.items()}
    reads = {key: lambda a=array: np.asarray(a[...]) for key, array in arrays.items()}
    show(f"write a tile of {name}", ours=lambda: ours.write(region, tile[:, None]), **writes)
    show(f"read a tile of {name}", ours=lambda: ours.read(region), **reads)


def pictures(tile, folder):
    levels = tuple(ArrayRaster(tile[:, None, ::n, ::n].copy()) for n in (1, 2, 4))
    image = Image(Meta(SIDE, SIDE, tile.dtype, 3, rgb=True), levels)
    png, tiff = folder / "a.png", folder / "a.tif"

    def in_vips():
        return pyvips.Image.new_from_array(np.dstack(list(tile)))

    def stream_vips():
        rows = pyvips.Image.new_from_file(png, access="sequential").numpy()
        return np.ascontiguousarray(rows.transpose(2, 0, 1))

    pyramid = {"tile": True, "tile_width": 512, "tile_height": 512, "pyramid": True, "subifd": True}
    pyvips.cache_set_max(0)
    show(
        "write a PNG",
        pyvips=lambda: in_vips().pngsave(png, compression=3, filter="up"),
        ours=lambda: write_file(png, image, {}),
    )
    show("read a PNG", pyvips=stream_vips, ours=lambda: list(open_source(png).stream()))
    show(
        "write a pyramidal TIFF",
        pyvips=lambda: in_vips().tiffsave(tiff, compression="deflate", level=1, **pyramid),
        ours=lambda: write_file(tiff, image, {}),
    )
    for source, out in ((png, "b.zarr"), (tiff, "b.png"), (png, "b.tif")):
        seconds = process_seconds("-m", "tilegraph", "convert", source, folder / out)
        print(f"the command convert {source.name} {out}: {seconds:.2f} s")


def imports():
    for module in ("tensorstore", "zarrs", "pyvips", "ngff_zarr", "ome_zarr_models.v05"):
        timed = f"t = time.process_time(); import {module}; print(time.process_time() - t)"
        code = f"import time, tilegraph.api, distributed; {timed}"
        print(
            f"import {module}: {float(subprocess.check_output([sys.executable, '-c', code])):.2f} s"
        )


def main(slide):
    tile = tg.open(slide)[:, :SIDE, :SIDE]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        show("decode a tile of the slide", ours=lambda: tg.open(slide)[:, :SIDE, :SIDE])
        ids = tg.run("slide", slide, folder / "out").array("nuclei")[None, :SIDE, :SIDE].compute()
        shards("colour", tile, folder)
        shards("ids", ids, folder)
        pictures(tile, folder)
    imports()


if __name__ == "__main__":
    main(sys.argv[1])
