"""Make docs/images/scoring.jpg: part of a report on scikit-image's IHC sample, as Chromium shows it."""

import json
import shutil
import tempfile
from pathlib import Path

import shapely
from playwright.sync_api import sync_playwright
from skimage import data

import tilegraph as tg

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "scoring.jpg"
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
REGION = (
    shapely.Polygon([(8, 8), (500, 8), (500, 330), (330, 500), (8, 500)]).buffer(-40).buffer(40)
)


def write_report(folder: Path) -> Path:
    about = {"name": "Glands", "classification": {"name": "Mucosa", "color": [0, 0, 0]}}
    feature = {"type": "Feature", "geometry": shapely.geometry.mapping(REGION), "properties": about}
    regions = folder / "regions.geojson"
    regions.write_text(json.dumps(feature))
    # The marker is in the cytoplasm, and the image is too small for a hotspot of 500.
    scoring = {"compartment": "ring", "dab": "0.2,0.4,0.6", "hotspot_nuclei": 60}
    image = data.immunohistochemistry()
    result = tg.run("slide", image, folder / "out", mpp=0.5, workers=1, regions=regions, **scoring)
    return result.path / "report.html"


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        report = write_report(Path(folder))
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(
                executable_path=shutil.which("chromium"), args=OFFLINE
            )
            page = browser.new_page(
                viewport={"width": 1240, "height": 900}, device_scale_factor=0.75
            )
            page.goto(report.as_uri())
            first, second = (page.locator(".row").nth(n).bounding_box() for n in (0, 1))
            box = first | {"height": second["y"] + second["height"] - first["y"]}
            page.screenshot(path=PICTURE, clip=box, full_page=True, quality=80)


if __name__ == "__main__":
    main()
