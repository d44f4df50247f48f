"""How soon `tilegraph view` shows its first picture, a new screen, and a clicked object's row.

    python scripts/mosaic.py CMU-1-Small-Region.svs mosaic.tif 32768
    tilegraph segment mosaic.tif out
    python scripts/bench_view.py out mosaic.tif

Times run until the last tile is drawn in headless Chromium, without a GPU, in a window of
1920 x 1080. Every screen is at a new place. The peer is OpenSlide's Deep Zoom, which only makes
the image's JPEG tiles for the same screens, in this process: no labels, no server and no browser.
"""

import argparse
import io
import itertools
import statistics
import subprocess
import sys
import time
from contextlib import suppress

import numpy as np
import openslide
import psutil
from chromium import chromium, wait_until_drawn
from openslide.deepzoom import DeepZoomGenerator

WIDTH, HEIGHT = 1920, 1080
SIDEBAR = 280
TILE = 512
LEVELS = (3, 2, 1, 0, -1)  # coarse first: a fine screen would otherwise prepare the coarse ones


def cpu_seconds(server):
    """Of the server, and of the browser with its driver."""
    used = {}
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            used[child.pid] = sum(child.cpu_times()[:2])
    return np.array([used.pop(server.pid), sum(used.values())])


def timed(action, server):
    """Seconds on the clock, and then `cpu_seconds`."""
    used = cpu_seconds(server)
    began = time.perf_counter()
    action()
    return time.perf_counter() - began, *(cpu_seconds(server) - used)


def deep_zoom_seconds(pyramid, x, y, level):
    level = max(level, 0)
    number = pyramid.level_count - 1 - level
    spans = [
        range(max(int(at - reach) // TILE, 0), min(int(at + reach) // TILE + 1, count))
        for at, reach, count in zip(
            (x / 2**level, y / 2**level),
            ((WIDTH - SIDEBAR) / 2, HEIGHT / 2),
            pyramid.level_tiles[number],
            strict=True,
        )
    ]
    began = time.perf_counter()
    for address in itertools.product(*spans):
        pyramid.get_tile(number, address).save(io.BytesIO(), "jpeg", quality=90)
    return time.perf_counter() - began


def go_to(page, x, y, level):
    page.evaluate(
        "hash => new Promise(done => { addEventListener('hashchange', done); location.hash = hash })",
        f"x={x}&y={y}&zoom={2.0**-level}",
    )
    wait_until_drawn(page)


def click(page):
    with page.expect_response(lambda response: "/pick?" in response.url):
        page.mouse.click(WIDTH / 2, HEIGHT / 2)


def report(name, times, peer=()):
    clock, server, browser = zip(*times, strict=True)
    line = f"{name}: median {statistics.median(clock):.3f} s, slowest {max(clock):.3f} s"
    line += f", CPU {statistics.median(server):.2f} s + browser {statistics.median(browser):.2f} s"
    print(line + (f"; Deep Zoom {statistics.median(peer):.3f} s" if peer else ""))


def measure(page, server, pyramid, side, screens):
    random = np.random.default_rng(0)
    clicks = []
    for level in LEVELS:
        times, peer = [], []
        for x, y in (side * random.uniform(0.1, 0.9, (screens, 2))).astype(int).tolist():
            times.append(timed(lambda x=x, y=y, level=level: go_to(page, x, y, level), server))
            clicks.append(timed(lambda: click(page), server))
            if level >= 0:
                peer.append(deep_zoom_seconds(pyramid, x, y, level))
        report(f"a screen at {100 * 2.0**-level:g}%", times, peer)
    report("a click", clicks)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output")
    parser.add_argument("slide")
    parser.add_argument("--screens", type=int, default=5, help="at each zoom")
    parser.add_argument("--side", type=int, help="stay within this many pixels of the corner")
    given = parser.parse_args()
    slide = openslide.OpenSlide(given.slide)
    command = [sys.executable, "-m", "tilegraph", "view", given.output, "--no-browser"]
    command += ["--image", given.slide] * (given.slide != given.output)
    with chromium() as browser:
        page = browser.new_page(viewport={"width": WIDTH, "height": HEIGHT})
        began = time.perf_counter()
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
            try:
                page.goto(server.stdout.readline())
                wait_until_drawn(page)
                first = time.perf_counter() - began
                print(f"first picture: {first:.2f} s, server CPU {cpu_seconds(server)[0]:.2f} s")
                pyramid = DeepZoomGenerator(slide, TILE, overlap=0)
                measure(page, server, pyramid, given.side or min(slide.dimensions), given.screens)
                if page.is_visible("#problem"):
                    sys.exit(page.inner_text("#problem"))
                print(f"server memory: {psutil.Process(server.pid).memory_info().rss / 1e9:.2f} GB")
            finally:
                server.terminate()


if __name__ == "__main__":
    main()
