"""A simulation of 10 to 1,000 cores: the real engine and scheduler, and workers that sleep.

Usage: simulate.py SLIDE --folder DIR [--only denoise] [--cores 10 100 1000] [--passes].
The input grows with the cores, by 0.1 gigapixels for each. docs/design/scaling.md has the method.
"""

import argparse
import math
import pickle
import tempfile
import time
from pathlib import Path

import psutil
import sleeping
from common import cpu_seconds, header, mosaic, row, tidy_up_when_ended
from idle_cluster import Cluster, idle_cluster
from recording import COMMANDS, OPTIONS, record
from replay import Model, Replay, SleepingPool, load_model
from threadpoolctl import threadpool_limits

from tilegraph.engine.resume.clearing import CLEARING
from tilegraph.workflow.compute import Compute
from tilegraph.workflow.recipe import load_recipe

# The smaller has the passes of any larger slide, and its samples have reached their full size.
_RECORDED = {"segment": (8704, 16384), "denoise": (6400, 10240)}
_WARM_UP = 1024  # the side of a slide on which the kernels are loaded or compiled
_TILES_FOR = 316_228  # the side of 100 gigapixels


def recordings(command: str, arguments: argparse.Namespace) -> Path:
    file = arguments.folder / f"{command}.recording"
    if not (arguments.reuse and file.exists()):
        sides = _WARM_UP, *(arguments.recorded or _RECORDED[command])
        slides = [mosaic(arguments.slide, arguments.folder, side) for side in sides]
        with threadpool_limits(1):
            made = [record(command, *pair, _TILES_FOR) for pair in zip(slides, sides, strict=True)]
        file.write_bytes(pickle.dumps(made[1:]))
    return file


def simulate(
    command: str, file: Path, cluster: Cluster, cores: int, arguments: argparse.Namespace
) -> None:
    pixels = cores * arguments.gigapixels * 1e9
    pool = SleepingPool(cluster.client, cores)
    pool.file, pool.side = file, round(math.sqrt(pixels))
    recipe, name = COMMANDS[command]
    model = Model.load(file, pool.side)
    run = Replay(load_recipe(recipe, {}), OPTIONS, Compute(OPTIONS, pool=pool), model=model)
    processes = psutil.Process(), cluster.scheduler, cluster.workers
    cluster.client.submit(load_model, file, pool.side, pure=False).result()
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        before = list(map(cpu_seconds, processes))
        started = time.perf_counter()
        result = run(mosaic(arguments.slide, arguments.folder, _WARM_UP), Path(folder, name))
        seconds = time.perf_counter() - started - sum(run.pauses)
        seconds += sum(pool.deletions)  # they were too few for a pass, so the driver deletes them
        used = [
            cpu_seconds(process) - then for process, then in zip(processes, before, strict=True)
        ]
    pool.close()
    slept = cluster.client.submit(sleeping.take_slept, pure=False).result()
    slept.pop(CLEARING, None)  # it makes no part of the output
    main = [span for name, span in run.spans.items() if not model.large.passes[name].thread]
    in_passes = sum(span for _, span in main)
    row(
        f"`{command}`",
        f"{cores:,}",
        f"{pixels / 1e9:g}",
        f"{result.tiles['computed']:,}",
        f"{pool.dask_tasks:,}",
        f"{seconds:.1f} s",
        f"**{sum(slept.values()) / cores / seconds:.0%}**",
        f"{seconds - in_passes:.1f} s",
        " / ".join(f"{cpu:.1f}" for cpu in used) + " s",
    )
    if arguments.passes:
        for name, (alone, span) in run.spans.items():
            busy = slept.get(name, 0) / cores
            title = f"  {name}" if model.large.passes[name].thread else name
            print(f"    {title:42} before {alone:6.2f} s, took {span:6.2f} s, slept {busy:6.2f} s")
        rest = seconds - sum(map(sum, main))
        print(f"    locking and publishing {rest:.2f} s; a task cost {pool.task_cost():.4f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("slide", type=Path)
    parser.add_argument("--folder", type=Path, required=True, help="for mosaics and recordings")
    parser.add_argument("--only", nargs="+", choices=COMMANDS, default=list(COMMANDS))
    parser.add_argument("--cores", nargs="*", type=int, default=[10, 100, 300, 1000])
    parser.add_argument("--threads", type=int, default=4, help="cores of one worker")
    parser.add_argument("--gigapixels", type=float, default=0.1, help="of input for each core")
    parser.add_argument("--recorded", nargs=2, type=int, help="the sides of the slides to record")
    parser.add_argument("--reuse", action="store_true", help="take the folder's recordings")
    parser.add_argument("--passes", action="store_true", help="show where the time goes")
    arguments = parser.parse_args()
    tidy_up_when_ended()
    arguments.folder = arguments.folder.resolve()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    files = {command: recordings(command, arguments) for command in arguments.only}
    titles = "Simulated", "Cores", "Gigapixels", "Tiles", "Tasks", "Time", "Busy", "Driver alone"
    header(*titles, "Processor time: driver / scheduler / simulator")
    for cores in arguments.cores:
        with idle_cluster(arguments.folder, cores, arguments.threads) as cluster:
            for command, file in files.items():
                simulate(command, file, cluster, cores, arguments)


if __name__ == "__main__":
    main()
