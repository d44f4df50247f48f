"""The tables of docs/reference/performance.md. Run nothing beside it.

Large slides are mosaics of SLIDE. `--only targets` prints the speed targets, as ratios to release
0.1.0 from git history; `--only graph` prints one row of them. The parts are in benchmarks/.
"""

import argparse
from pathlib import Path

from benchmarks import noise, scaling, slides, starting, targets
from benchmarks.setting import Bench, row

# The parts of each table, under its headings.
TABLES = {
    "targets": (targets.HEADINGS, targets.PARTS),
    "noise": (targets.HEADINGS, [noise.noise_kinds]),
    "figures": (("Measure", "Figure"), starting.PARTS + slides.PARTS + scaling.PARTS),
}


def main() -> None:
    names = [*TABLES, *(part.__name__ for _, parts in TABLES.values() for part in parts)]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("slide", type=Path, metavar="SLIDE")
    parser.add_argument("--only", nargs="+", choices=names, default=list(TABLES))
    parser.add_argument("--side", type=int, default=32768, help="of the large mosaic, in pixels")
    parser.add_argument("--frames", type=int, default=100, help="of the video")
    parser.add_argument("--folder", type=Path, default=Path("bench-out"), help="keeps the inputs")
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    bench = Bench(given.slide.resolve(), given.folder.resolve(), given.side, given.frames)

    for table, (headings, parts) in TABLES.items():
        chosen = [part for part in parts if table in given.only or part.__name__ in given.only]
        if chosen:
            row(*headings)
            row(*["---"] * len(headings))
            for part in chosen:
                part(bench)
            print()


if __name__ == "__main__":
    main()
