"""`label` and `measure` beside dask-image, on a synthetic volume with many objects.

    python scripts/bench_objects.py --side 512    # a million objects

Every job runs in a process of its own, from the same zarr on disk to a result on disk, with the same
number of threads. dask-image's `label` is timed with the chunks that `--chunk` gives. Its table is
`area` and `mean` alone, and since it makes a task for each object, it is given only the first
`--peer-objects` ids; tilegraph measures every column of them all. A job is stopped at `--limit`.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import zarr

PITCH = 5  # voxels from one object to the next; each is a box of 2 to 4 along each axis


def make_volume(folder: Path, side: int, chunk: int) -> None:
    """A mask and an image, with a rod along each axis that goes from end to end."""
    shape = (side,) * 3
    chunks = (min(chunk, side),) * 3
    names = {"dimension_names": list("zyx"), "chunks": chunks, "shape": shape}
    mask = zarr.create_array(folder / "mask.zarr", dtype="u1", **names)
    image = zarr.create_array(folder / "image.zarr", dtype="u2", **names)
    random = np.random.default_rng(0)
    cell, offset = np.divmod(np.arange(side), PITCH)
    sizes = random.integers(2, PITCH, (3, *[cell[-1] + 1] * 3), np.uint8)
    for first in range(0, side, chunks[0]):
        planes = slice(first, first + chunks[0])
        inside = np.ones((len(cell[planes]), side, side), bool)
        places = np.ix_(offset[planes], offset, offset)
        for size, place in zip(sizes, places, strict=True):
            inside &= place.astype(np.uint8) < size[cell[planes]][:, cell][:, :, cell]
        inside[:, 0, 0] = True
        if first == 0:
            inside[0, 0] = inside[0, :, 0] = True
        mask[planes] = inside
        image[planes] = random.integers(0, 64, inside.shape, np.uint16) + np.uint16(1000) * inside


def peer_label(folder: Path, workers: int, _: int) -> None:
    import dask.array
    from dask_image import ndmeasure

    labels, _ = ndmeasure.label(dask.array.from_zarr(folder / "mask.zarr"))
    with dask.config.set(num_workers=workers):
        labels.to_zarr(folder / "peer.zarr", overwrite=True)


def peer_measure(folder: Path, workers: int, objects: int) -> None:
    import dask.array
    from dask_image import ndmeasure

    image, labels = (dask.array.from_zarr(folder / name) for name in ("image.zarr", "peer.zarr"))
    ids = np.arange(1, objects + 1)
    columns = ndmeasure.area(image, labels, ids), ndmeasure.mean(image, labels, ids)
    np.savetxt(folder / "peer.csv", np.transpose(dask.compute(*columns, num_workers=workers)))


def timed(line: list, limit: float) -> dict:
    """Seconds, CPU seconds and peak memory of a process. If it was stopped, they are lower bounds."""
    started = time.perf_counter()
    process = subprocess.Popen(list(map(str, line)), stdout=subprocess.DEVNULL)
    timer = threading.Timer(limit, process.kill)
    timer.start()
    _, status, usage = os.wait4(process.pid, 0)
    timer.cancel()
    if status and not os.WIFSIGNALED(status):
        sys.exit(f"failed: {line}")
    return {
        "seconds": round(time.perf_counter() - started, 1),
        "cpu_seconds": round(usage.ru_utime + usage.ru_stime, 1),
        "peak_mb": round(usage.ru_maxrss * 1024 / 1e6),
        "stopped": bool(status),
    }


def same_objects(folder: Path) -> bool:
    """Whether both found the same objects, whatever their ids."""
    ours = zarr.open_array(folder / "labels.zarr/0")
    theirs = zarr.open_array(folder / "peer.zarr")
    step = theirs.chunks[0]
    pairs = []
    for first in range(0, ours.shape[0], step):
        both = ours[first : first + step].astype(np.int64) << 32 | theirs[first : first + step]
        pairs.append(np.unique(both[np.diff(both, prepend=0) != 0]))
    pairs = np.unique(np.concatenate(pairs))
    return len(pairs) == len(np.unique(pairs >> 32)) == len(np.unique(pairs & 2**32 - 1))


def compare(folder: Path, options: argparse.Namespace) -> None:
    own = [sys.executable, __file__, *sys.argv[1:], "--folder", folder, "--job"]
    tilegraph = [sys.executable, "-m", "tilegraph"]
    shared = ["--workers", options.workers, "--quiet"]

    def ours(place: Path) -> dict[str, list]:
        labels = place / "labels.zarr"
        measure = ["measure", place / "image.zarr", place / "objects.csv", "--labels", labels]
        return {
            "tilegraph label": [*tilegraph, "label", place / "mask.zarr", labels, *shared],
            "tilegraph measure": [*tilegraph, *measure, *shared],
        }

    make_volume(folder / "warm", 80, 40)  # so that compiling the kernels is not timed
    for line in ours(folder / "warm").values():
        timed([*line, "--tile", 64], 600)
    timed([*own, "make"], 600)  # in a process of its own, or its memory would count for the others
    jobs = ours(folder) | {"dask-image label": [*own, "label"]}
    jobs[f"dask-image area and mean of {options.peer_objects} objects"] = [*own, "measure"]
    for name, line in jobs.items():
        figures = timed(line, options.limit)
        print(f"{name}: {json.dumps(figures)}", flush=True)
        if figures["stopped"] and name.endswith("label"):
            return
    with (folder / "objects.csv").open("rb") as table:
        print(
            f"objects: {sum(1 for _ in table) - 1:,}; both found the same: {same_objects(folder)}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=512, help="of the cube, in voxels")
    parser.add_argument("--chunk", type=int, default=128, help="side of the input's chunks")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--peer-objects", type=int, default=3)
    parser.add_argument("--limit", type=float, default=600, help="seconds for one job")
    parser.add_argument("--folder", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--job", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job == "make":
        make_volume(options.folder, options.side, options.chunk)
    elif options.job:
        peer = {"label": peer_label, "measure": peer_measure}[options.job]
        peer(options.folder, options.workers, options.peer_objects)
    else:
        with tempfile.TemporaryDirectory() as folder:
            compare(Path(folder), options)


if __name__ == "__main__":
    main()
