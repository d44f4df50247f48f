"""The picture in docs/guides/viewer.md, from an output of `segment` on CMU-1-Small-Region.svs.

python scripts/make_viewer_picture.py OUTDIR SLIDE
"""

import csv
import math
import sys
import threading
from pathlib import Path

from chromium import chromium, wait_until_drawn

from tilegraph.viewer.catalogue import open_catalogue
from tilegraph.viewer.server import Server

PICTURE = Path(__file__).parents[1] / "docs/images/viewer.jpg"
WINDOW = {"width": 1200, "height": 700}
PLACE = (1050, 1505)  # x and y, at the base of the epidermis


def main(output: str, slide: str) -> None:
    with Path(output, "nuclei.csv").open() as file:
        centres = [(float(row["x"]), float(row["y"])) for row in csv.DictReader(file)]
    x, y = min(centres, key=lambda centre: math.dist(centre, PLACE))
    server = Server(open_catalogue(output, slide))
    threading.Thread(target=server.serve, daemon=True).start()
    with chromium() as browser:
        page = browser.new_page(viewport=WINDOW)
        page.goto(f"{server.url}#x={x}&y={y}&zoom=2.6")
        page.wait_for_selector("#annotations")
        page.click("#picture")  # in its middle
        page.wait_for_selector("#details")
        wait_until_drawn(page)
        page.screenshot(path=PICTURE, quality=70)


if __name__ == "__main__":
    main(*sys.argv[1:])
