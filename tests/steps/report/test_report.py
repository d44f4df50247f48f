import re

import numpy as np
import pytest
import shapely

from tests.steps.histology.slides import slide
from tests.steps.scoring.scored import segment, write_regions
from tilegraph.steps.report.charts import dab_histogram
from tilegraph.steps.report.pictures import scale_bar


def test_the_report_shows_the_scores_and_every_picture_has_a_bar_and_a_legend(tmp_path):
    regions = write_regions(
        tmp_path / "a.geojson", (shapely.box(60, 70, 260, 240), "core", "Tumor")
    )
    settings = {"dab": "0.25,0.45,0.65", "compartment": "cell", "hotspot_nuclei": 9}
    result = segment(slide("ihc"), tmp_path / "out", regions=regions, **settings)
    page = (result.path / "report.html").read_text()
    pictures = [text for text in re.findall(r"<figure.*?</figure>", page, re.S) if "<img" in text]
    titles = [title for text in pictures for title in re.findall(r"<h2>([\w ]+)", text)]
    assert titles == ["Overview", "Density of nuclei", "Positive fraction", "Hotspot"]
    for text in pictures:
        assert re.search(r'class="bar"[^>]*>\d+ µm', text)
        assert 'class="entry"' in text.partition("<figcaption>")[2]
        assert "<title>Hotspot</title>" in text or "crop-" in text
    assert all(mark in page for mark in ("1+ from 0.25", "2+ from 0.45", "3+ from 0.65"))
    assert re.search(rf">core</td>.*?<td>{result.summary['nuclei']}</td>", page, re.S)


def test_the_histogram_puts_bars_and_thresholds_on_one_axis():
    by_dab = np.zeros((300, 4), int)
    by_dab[0, 0], by_dab[40, 2], by_dab[299, 3] = 900, 100, 1
    drawn = dab_histogram(by_dab, (0.2, 0.4, 0.6))
    (_, _, _, tall), (left, _, _, short), (last, _, width, _) = (b["box"] for b in drawn["bars"])
    assert (tall, short) == pytest.approx((100, 100 / 3))
    assert left == pytest.approx(drawn["thresholds"][1][0])
    assert last + width == pytest.approx(100)


def test_a_scale_bar_is_as_long_as_it_says():
    assert scale_bar(384, 0.5) == {"share": pytest.approx(100 * 40 / 384), "text": "20 µm"}
    assert scale_bar(100_000, 0.25) == {"share": pytest.approx(20), "text": "5 mm"}
    assert scale_bar(400, None)["text"] == "100 px"
