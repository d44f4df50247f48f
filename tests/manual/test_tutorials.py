"""Each tutorial's commands run, and print what its page says."""

import csv
import json
import re
from importlib.util import find_spec
from itertools import dropwhile, takewhile
from pathlib import Path

import pytest

from scripts.tutorials import PAGES, follow, steps_of
from tests.manual.viewing import needs_browser, text_in_viewer

NUMBER = re.compile(r"(?<![\w-])\d+")


@pytest.fixture(scope="module")
def done():
    """The folders in which pages were followed, so that the viewer's tests can look at them."""
    return {}


def follow_all(steps):
    """What each step printed. `view` runs until it is stopped, so it has its own test."""
    printed, last = {}, ""
    for step in steps:
        if step.kind == "text":
            assert_reads_like(last, step.text)
        elif not step.text.startswith("tilegraph view"):
            last = printed[step.text] = follow(step)
    return printed


def assert_reads_like(printed, stated):
    """The same words, and numbers near enough for another processor's rounding."""
    assert NUMBER.sub("N", printed) == NUMBER.sub("N", stated)
    found, expected = ([int(n) for n in NUMBER.findall(text)] for text in (printed, stated))
    assert found == pytest.approx(expected, rel=0.08, abs=1), printed


def output_of(printed, words):
    (text,) = (text for line, text in printed.items() if words in line)
    return text


def rows_of(path):
    with open(path, encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def is_not_training(step):
    return "lamin" not in step.text


def is_not_slurm(step):
    return not step.text.startswith("sbatch")


def test_every_page_starts_from_the_samples():
    pages = sorted(PAGES.glob("*.md"))
    assert len(pages) >= 4
    for page in set(pages) - {PAGES / "index.md"}:
        assert "tilegraph demo --samples tutorial\ncd tutorial\n" in page.read_text()


def test_score_a_slide(in_samples, done):
    printed = follow_all(steps_of("score-a-slide"))
    assert "nuclei/cells" not in output_of(printed, "--overwrite")  # they were reused
    shares = {row["name"]: float(row["positive_fraction"]) for row in rows_of("scored/regions.csv")}
    assert min(shares["Large gland"], shares["Small gland"]) > 0.9
    assert shares["Stroma"] < 0.1
    features = json.loads(Path("scored/annotations.geojson").read_text())["features"]
    detections = [f for f in features if f["properties"]["objectType"] == "detection"]
    assert len(detections) == len(rows_of("scored/nuclei.csv"))
    done["scored"] = Path.cwd()


def test_fluorescence_stack(in_samples, done):
    follow_all(steps_of("fluorescence-stack"))
    nuclei = rows_of("cells/nuclei.csv")
    active = [row for row in nuclei if float(row["mean_GFP"]) > float(row["ring_mean_GFP"])]
    assert (len(active), len(nuclei)) == (10, 30)  # as the stack was made
    done["clean.ome.tif"] = Path.cwd()


def test_your_own_function(in_samples):
    printed = follow_all(takewhile(is_not_training, steps_of("your-own-function")))
    assert "The halo is too small" in output_of(printed, "--halo 4")
    assert "Warning" not in output_of(printed, "--halo 24")


@pytest.mark.skipif(not find_spec("torch"), reason="needs the extra `train`")
def test_fine_tuning(in_samples):
    printed = follow_all(dropwhile(is_not_training, steps_of("your-own-function")))
    scores = re.search(r"^AJI +(\S+) +(\S+)$", output_of(printed, "train"), re.MULTILINE)
    assert float(scores[1]) < 0.7
    assert float(scores[2]) > 0.8


def test_nightly_batch(in_samples, done):
    printed = follow_all(takewhile(is_not_slurm, steps_of("nightly-batch")))
    assert "case-4.tif" in rows_of("results/results.csv")[-1]["error"]
    assert "2 unchanged" in output_of(printed, "exits with 1")
    done["results"] = Path.cwd()


@pytest.mark.slurm
def test_nightly_batch_on_slurm(in_samples):
    for step in steps_of("nightly-batch"):
        follow_all([step] if step.kind != "text" else [])
        if step.text.startswith("# my-slurm.toml"):  # the test's cluster is on loopback alone
            Path("my-slurm.toml").write_text(f'{step.text}host = "127.0.0.1"\n')

    def figures(folder):
        rows = rows_of(f"{folder}/results.csv")
        return [(r["input"], r["nuclei"], r["h_score"]) for r in rows if r["status"] == "ok"]

    assert len(figures("results")) == 3
    assert figures("array-results") == figures("cluster-results") == figures("results")


@needs_browser
@pytest.mark.parametrize(
    ("output", "words"),
    [("scored", "Small gland"), ("clean.ome.tif", "GFP"), ("results", "case-3")],
)
def test_the_viewer_opens_the_result(done, monkeypatch, output, words):
    if output not in done:
        pytest.skip("needs the result of its tutorial's test")
    monkeypatch.chdir(done[output])
    assert words in text_in_viewer(output)
