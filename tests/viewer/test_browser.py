"""The pages in a real browser. Every test also fails on any message in its console."""

import csv
import io
import json
import shutil

import numpy as np
import pytest
import tifffile
from PIL import Image
from playwright.sync_api import expect

from scripts.chromium import chromium, find_chromium, wait_until_drawn
from tests.viewer.serving import IHC, RELEASE, SEGMENTED

pytestmark = pytest.mark.skipif(not find_chromium(), reason="needs Chromium on the PATH")

SIDEBAR, STAGE = 280, 640  # pixels: the stage is square
POSITIVE = (255, 40, 40)
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def page(browser, serve):
    """It closes before the servers do."""
    page = browser.new_page(viewport={"width": SIDEBAR + STAGE, "height": STAGE})
    complaints, urls = [], []
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(str(error)))
    page.on("request", lambda request: urls.append(request.url))
    yield page
    problem = page.text_content("#problem")
    page.close()
    assert (complaints, problem) == ([], "")
    assert all(url.startswith("http://127.0.0.1:") for url in urls)


def picture(page):
    """The stage as (y, x, rgb), once it is drawn."""
    wait_until_drawn(page)
    shot = Image.open(io.BytesIO(page.screenshot())).convert("RGB")
    return np.asarray(shot)[:, SIDEBAR:].astype(int)


def count(shown, color):
    return (np.abs(shown - color).max(-1) < 10).sum()


def test_zoom_toggle_and_click_on_a_slide(page, serve):
    page.goto(serve(SEGMENTED, IHC).url)
    expect(page.locator("#figures")).to_contain_text("50.0%")
    expect(page.locator("#annotations")).to_contain_text("Piece 1")
    expect(page.locator("#zoom")).to_have_text("80×")  # noqa: RUF001
    outlined = count(picture(page), POSITIVE)
    assert outlined > 1000

    page.get_by_role("button", name="Filled").click()
    page.get_by_role("slider", name="Opacity").fill("1")
    assert count(picture(page), POSITIVE) > 3 * outlined
    page.get_by_role("checkbox", name="Positive").uncheck()
    assert count(picture(page), POSITIVE) == 0
    page.keyboard.press("o")
    stored = np.asarray(Image.open(IHC).resize((STAGE, STAGE), Image.BILINEAR))
    assert np.abs(picture(page) - stored)[80:560].mean() < 3
    page.keyboard.press("o")

    with (SEGMENTED / "nuclei.csv").open() as file:
        row = list(csv.DictReader(file))[1]
    place = SIDEBAR + 4 * float(row["x"]), 4 * float(row["y"])
    page.mouse.move(*place)
    page.mouse.wheel(0, -400)
    expect(page.locator("#zoom")).to_have_text("266×")  # noqa: RUF001
    page.mouse.click(*place)  # the nucleus has stayed under the pointer
    expect(page.locator("#details h2")).to_have_text("Nucleus 2")
    assert page.locator("#details dd").all_inner_texts() == list(row.values())
    expect(page.locator("#overview")).to_be_visible()

    page.mouse.down()
    page.mouse.move(place[0] + 133, place[1], steps=2)
    page.mouse.up()
    page.mouse.move(*place)
    expect(page.locator("#position")).to_have_text("x 51, y 37")

    page.get_by_role("button", name="Fit").click()
    page.get_by_role("combobox", name="Colour by").select_option("column:dab")
    expect(page.locator(".ramp")).to_be_visible()
    with page.expect_download() as saved:
        page.get_by_role("button", name="Save picture").click()
    assert Image.open(saved.value.path()).size == (STAGE, STAGE)


def test_swipe_between_input_and_output(page, serve, tmp_path):
    for name, value in (("before", 60), ("after", 180)):
        Image.new("RGB", (64, 64), (value,) * 3).save(tmp_path / f"{name}.png")
    page.goto(serve(tmp_path / "after.png", tmp_path / "before.png").url)
    assert picture(page)[200, [100, 250, 400], 0].tolist() == [60, 60, 180]
    page.locator("#handle").hover()
    page.mouse.down()
    page.mouse.move(SIDEBAR + 180, 300)
    page.mouse.up()
    assert picture(page)[200, [100, 250, 400], 0].tolist() == [60, 180, 180]


def test_channels_slices_and_frames(page, serve, tmp_path):
    stack = np.zeros((2, 3, 2, 32, 32), np.uint16)
    stack[:, :, 0] = 100 * np.arange(1, 7).reshape(2, 3, 1, 1)
    stack[:, :, 1] = 1000
    about = {"axes": "TZCYX", "Channel": {"Name": ["CD3", "DAPI"]}}
    tifffile.imwrite(tmp_path / "stack.ome.tif", stack, metadata=about)
    page.goto(serve(tmp_path / "stack.ome.tif").url)
    for end, value in (("min", "0"), ("max", "1020")):
        page.get_by_label(f"Value for {end} of CD3").fill(value)
        page.keyboard.press("Enter")
    assert picture(page)[300, 300].tolist() == [50, 0, 255]
    page.get_by_role("checkbox", name="DAPI").uncheck()
    page.keyboard.press("]")
    assert picture(page)[300, 300].tolist() == [75, 0, 0]
    page.get_by_role("slider", name="Frame").fill("1")
    assert picture(page)[300, 300].tolist() == [150, 0, 0]


def test_a_batch_leads_to_its_slides_and_names_stay_text(page, serve, tmp_path):
    batch = shutil.copytree(RELEASE / "batch", tmp_path / "batch")
    row = json.loads((batch / ".rows/he-71a99856.json").read_text())
    row |= {"input": "<img src=x>.svs", "status": "failed", "error": "<b>damaged", "output": ""}
    (batch / ".rows/failed.json").write_text(json.dumps(row | {"figures": {}, "thumbnail": None}))
    page.goto(serve(batch, RELEASE / "inputs").url)
    expect(page.locator("#count")).to_have_text("1 done, 1 failed")
    expect(page.locator("tbody")).to_contain_text("<img src=x>.svsFailed: <b>damaged")
    page.get_by_role("button", name="Nuclei").click()
    page.get_by_role("link", name="he.png", exact=True).last.click()
    expect(page.locator("h1")).to_have_text("he.png")
    assert count(picture(page), (0, 255, 110)) > 1000
    page.get_by_role("link", name="All slides").click()
    expect(page.locator("tbody tr")).to_have_count(2)
