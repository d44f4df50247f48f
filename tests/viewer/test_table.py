"""A click finds its row."""

import csv

import numpy as np
import pytest

from tests.running import run
from tests.viewer.serving import IHC, SEGMENTED
from tilegraph.viewer import table
from tilegraph.viewer.table import open_table

NAMES = ["Tumour", "", 'say "so", twice', "two\nlines", "Ödem\n7,x"]


def written(path, header, rows):
    with path.open("w", newline="", encoding="utf-8-sig") as file:
        csv.writer(file).writerows([header, *rows])
    return open_table(path)


@pytest.fixture
def large(monkeypatch):
    """Every table counts as too large to read whole."""
    monkeypatch.setattr(table, "_SCANNED", 0)
    monkeypatch.setattr(table, "_BISECTED_TO", 128)


def test_every_row_is_found_by_bisection(tmp_path, large):
    rows = [[str(n), NAMES[n % 5], "0.5"] for n in range(1, 1500) if n % 7]
    found = written(tmp_path / "t.csv", ["id", "region", "dab"], rows)
    assert [list(found.find(int(row[0]), 0).values()) for row in rows] == rows
    assert [found.find(n, 0) for n in (0, 7, 700, 1500)] == [None] * 4


def test_few_rows_of_a_long_table_are_read(tmp_path, large, monkeypatch):
    found = written(tmp_path / "t.csv", ["id", "x"], ([n, n] for n in range(1, 100_000)))
    parse, lines = table._parse, []
    monkeypatch.setattr(table, "_parse", lambda line: lines.append(line) or parse(line))
    assert found.find(87_654, 0) == {"id": "87654", "x": "87654"}
    assert len(lines) < 40


def test_ids_may_start_again_in_each_frame_or_span_frames(tmp_path, large):
    rows = [[n, t, 100 * t + n] for t in range(5) for n in range(1, 60)]
    again = written(tmp_path / "again.csv", ["id", "t", "area"], rows)
    assert [again.find(17, t)["area"] for t in (0, 3)] == ["17", "317"]
    spanning = written(
        tmp_path / "span.csv", ["id", "t"], [[n, n * 7 % 5 + 0.5] for n in range(99)]
    )
    assert spanning.find(17, 2) == {"id": "17", "t": "4.5"}


def test_a_table_that_was_sorted_in_a_spreadsheet_still_works(tmp_path):
    found = written(tmp_path / "t.csv", ["id", "x"], ([n, -n] for n in range(3000, 0, -1)))
    assert found.find(5, 0) == {"id": "5", "x": "-5"}


def test_a_click_on_each_nucleus_gives_its_row_and_outline(serve):
    served = serve(SEGMENTED, IHC)
    with (SEGMENTED / "nuclei.csv").open() as file:
        rows = list(csv.DictReader(file))
    for row in rows:
        nucleus = served.ask("pick", x=row["x"], y=row["y"])[-1]
        assert dict(nucleus["fields"]) == row
        xs = [edge[0] for edge in nucleus["edges"]]
        assert min(xs) < float(row["x"]) < max(xs) < min(xs) + 30


def test_a_click_may_miss_by_its_slack(serve):
    served = serve(SEGMENTED, IHC)
    assert [one.get("id") for one in served.ask("pick", x=84, y=27)] == [None, None]
    assert served.ask("pick", x=84, y=27, slack=5)[-1]["id"] == 1
    assert served.ask("pick", x=-1, y=27) == []


@pytest.mark.parametrize("name", ["table.csv", "table.parquet"])
def test_a_measured_table_opens_over_its_image_and_labels(serve, tmp_path, name):
    if name.endswith(".parquet"):
        pytest.importorskip("pyarrow")
    labels = np.zeros((6, 40, 50), np.uint16)
    labels[1:3, 5:15, 5:15] = 7
    labels[3:6, 20:30, 10:40] = 9
    np.save(tmp_path / "labels.npy", labels)
    np.save(tmp_path / "image.npy", 10 * labels)
    options = {"labels": tmp_path / "labels.npy", "axes": "zyx", "crop": "x=4:50,z=1:6"}
    run("measure", tmp_path / "image.npy", tmp_path / name, **options)
    served = serve(tmp_path / name)
    row = dict(served.ask("pick", x=6, y=25, z=2)[-1]["fields"])
    assert (row["id"], row["area"], float(row["mean_0"])) == ("9", "900", 90)
    entries = served.ask("legend", layer=1, colouring="column:area")["entries"]
    assert [entry["name"] for entry in entries] == ["200", "900"]
    shown = served.tile(layer=1, z=2, colouring="column:area", filled=1)
    assert shown[25, 20, :3].tolist() == entries[1]["color"]

    np.save(tmp_path / "labels.npy", labels[::-1])
    assert "moved or changed" in serve(tmp_path / name).ask("view")["notices"][0]
