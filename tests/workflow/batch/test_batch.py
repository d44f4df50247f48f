import csv
import json
import os
import signal
import subprocess

import numpy as np
import pytest
from PIL import Image

from tests.running import COMMAND, command, pixels, wait_for
from tests.steps.histology.slides import slide
from tilegraph import InputError
from tilegraph.engine.resume.pool import InlinePool
from tilegraph.io.documents.tables import spreadsheet
from tilegraph.workflow.batch.manifest import read_manifest
from tilegraph.workflow.batch.run import Batch
from tilegraph.workflow.compute import Compute
from tilegraph.workflow.options import Options


def save(name, seed=0):
    os.makedirs(os.path.dirname(name) or ".", exist_ok=True)
    Image.fromarray(np.random.default_rng(seed).integers(0, 256, (20, 30), np.uint8)).save(
        name, "png"
    )


def batch(inputs, recipe="convert", shard=(0, 1), out="out", options=None, **settings):
    chosen = Options(**options or {})
    outcome = Batch(recipe, settings, chosen, Compute(chosen, pool=InlinePool()))(
        inputs, out, shard
    )
    return [outcome[key] for key in ("ok", "unchanged", "failed", "later")]


def table():
    with open("out/results.csv", encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_a_folder_of_slides_with_a_bad_one(tmp_path):
    for folder, kind in (("in/a", "he"), ("in/b", "ihc")):
        os.makedirs(folder)
        Image.fromarray(slide(kind)).save(f"{folder}/same.png")
    (tmp_path / "in/<b>bad.svs").write_text("not a slide")
    (tmp_path / "in/notes.txt").write_text("not an input")
    done = command("batch", "slide", "in", "out", "--mpp", "0.5", "--json")
    assert done.returncode == 1
    assert json.loads(done.stdout)["failed"] == 1
    bad, he, ihc = table()
    assert (bad["status"], he["stain"], ihc["stain"], ihc["status"]) == (
        "failed",
        "he",
        "ihc",
        "ok",
    )
    assert "bad.svs" in bad["error"]
    page = (tmp_path / "out/index.html").read_text()
    assert "&lt;b&gt;bad.svs" in page
    assert page.count("data:image/jpeg") == 2
    assert all(f'href="./{row["output"]}/report.html"' in page for row in (he, ihc))


def test_a_second_run_does_only_new_changed_and_failed_inputs(tmp_path):
    for name in "abc":
        save(f"in/{name}.png")
    (tmp_path / "in/d.png").touch()
    assert batch("in") == [3, 0, 1, 0]
    for name in "bde":
        save(f"in/{name}.png", 1)
    assert batch("in") == [3, 2, 0, 0]
    for row in table():
        np.testing.assert_array_equal(pixels(f"out/{row['output']}"), pixels(row["input"]))


def test_other_parameters_never_replace_results_silently():
    save("in/a.png")
    assert batch("in", "kmeans", classes=2) == [1, 0, 0, 0]
    assert batch("in", "kmeans", classes=3) == [0, 0, 1, 0]
    assert batch("in", "kmeans", classes=2) == [0, 1, 0, 0]
    assert table()[0]["status"] == "ok"


def test_a_file_still_being_copied_is_left_for_next_time():
    save("in/a.png")
    with open("in/a.png", "rb") as whole, open("in/b.png", "wb", buffering=0) as copy:
        copy.write(whole.read(100))
        assert batch("in") == [1, 0, 0, 1]
        copy.write(whole.read())
    assert batch("in") == [1, 1, 0, 0]


@pytest.mark.parametrize("inputs", ["in/*/*.png", "in/**/*.png", "."])
def test_shards_end_in_one_table(inputs):
    for name in "abcde":
        save(f"in/{name}/x.png")
    assert [batch(inputs, shard=(n, 2))[0] for n in (1, 0)] == [2, 3]
    assert [row["input"].split("/")[-2] for row in table()] == list("abcde")


def test_a_manifest_overrides_by_row(tmp_path, caplog):
    save("data/a.png")
    (manifest := tmp_path / "data/list.csv").write_text(
        "input,classes,note\na.png,2,x\na.png,4,\nb.png,,\na.png,1,"
    )
    assert batch("data/list.csv", "kmeans") == [2, 0, 2, 0]
    assert [pixels(f"out/{row['output']}").max() for row in table()[:2]] == [2, 4]
    assert "classes: should be at least 2 and at most 255" in table()[3]["error"]
    assert "'note' is ignored" in caplog.text
    manifest.write_text("input,classes\na.png,2\na.png,5")
    assert batch("data/list.csv", "kmeans") == [1, 1, 0, 0]
    assert len(table()) == 2


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ('input,mpp\né a.svs,"0,25"\n', "utf-8-sig"),
        ("Slides of May;\r\n;\r\n File Name ;MPP\r\n\r\né a.svs;0,25\r\n;\r\n", "cp1252"),
        ("Image\t\nInput\tMpp\né a.svs\t0.25\n", "utf-16"),
        ("sep=;\nmpp;path\n0,25;é a.svs", "utf-8"),
    ],
)
def test_manifests_as_spreadsheets_save_them(tmp_path, text, encoding):
    (tmp_path / "list.csv").write_bytes(text.encode(encoding))
    assert [row for _, row in read_manifest(tmp_path / "list.csv")] == [
        {"input": "é a.svs", "mpp": "0.25"}
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a.svs,0.5", "no header"),
        ("input,mpp\na.svs,0,25", "line 2: has more cells"),
        ("input,mpp\n,1", "empty"),
    ],
)
def test_an_ambiguous_manifest_is_refused(tmp_path, text, message):
    (tmp_path / "list.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        batch("list.csv")


def test_text_stays_text_in_a_spreadsheet():
    assert spreadsheet([["=1+1", "@x", -2, "a-b", None]]) == b"'=1+1,'@x,-2,a-b,\r\n"


def test_a_signal_stops_every_input(tmp_path):
    for number in range(150):
        save(f"in/{number}.png", number)
    with subprocess.Popen(
        [*COMMAND, "batch", "convert", "in", "out"], stderr=subprocess.PIPE
    ) as driver:
        wait_for(lambda: len(list(tmp_path.glob("out/.rows/*.json"))) > 3)
        driver.send_signal(signal.SIGTERM)
        assert b"failed" not in driver.communicate(timeout=30)[1]
    assert driver.returncode == 143
    done, unchanged, *rest = batch("in")
    assert (done + unchanged, rest) == (150, [0, 0])
    assert min(done, unchanged) > 3


def test_a_second_folder_s_equal_name_keeps_the_first_result():
    save("a/x.png", 1), save("b/x.png", 2)
    assert batch("a") == batch("b") == [1, 0, 0, 0]
    assert batch("*/x.png") == [0, 2, 0, 0]
    assert len({row["output"] for row in table()}) == 2


def test_inputs_may_lie_in_the_output_folder_and_beside_other_files():
    save("out/x.png"), save("out/more/y.png")
    for name in ("summary.json", "z.dcm"):
        with open(f"out/more/{name}", "w") as file:
            file.write("{}")
    assert batch("out") == [2, 0, 1, 0]
    assert batch("out") == [0, 2, 1, 0]
    with pytest.raises(InputError, match="save it as CSV"):
        batch("out/more/summary.json")


def test_rows_may_give_a_required_file_and_are_redone_when_it_changes():
    save("x.png")
    with open("list.csv", "w") as file:
        file.write("slide,image,seeds\ncase 1,x.png,seeds.png\n")
    for column, outcome in ((3, [1, 0, 0, 0]), (None, [0, 1, 0, 0]), (9, [1, 0, 0, 0])):
        if column:
            Image.fromarray(np.uint8(np.indices((20, 30))[1] == column)).save("seeds.png")
        assert batch("list.csv", "distance") == outcome
