"""No input of a batch is passed over in silence, or done twice."""

import csv
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import shapely
import tifffile
import zarr

from tests.running import pixels, run
from tests.steps.scoring.scored import write_regions
from tests.workflow.batch.test_batch import batch, save, table
from tests.workflow.output.test_outputs import contents
from tilegraph import InputError
from tilegraph.workflow.batch.items import Item
from tilegraph.workflow.batch.rows import Rows, failed_row
from tilegraph.workflow.batch.table import Tables

RELEASE = Path(__file__).parents[2] / "compatibility/0.1.0"


def outputs():
    return {os.path.relpath(row["input"]): row["output"] for row in table()}


def assert_rows_show_their_inputs():
    for row in table():
        np.testing.assert_array_equal(pixels(f"out/{row['output']}"), pixels(row["input"]))


def test_outputs_are_known_by_their_record_and_not_by_their_name():
    save("out/slide-20251130.png")
    save("out/cases-20251201/a.png", 1)
    run("convert", "out/slide-20251130.png", "out/copy-20251130.ome.zarr", mpp=2)
    assert batch("out") == [3, 0, 0, 0]
    shutil.rmtree("out/.rows")  # as if it had been killed before it wrote a row
    Path("out/results.csv").unlink()
    Path("out/index.html").unlink()
    assert batch("out") == [0, 3, 0, 0]
    Path("out/slide-20251130.png").unlink()
    assert batch("out") == [0, 2, 0, 0]


def test_what_a_search_passes_over_is_named(caplog):
    save("in/a.png")
    run("maxima", "in/a.png", "in/result")
    save("in/out/stray.png")
    os.symlink("..", "in/out/loop")
    assert batch("in", out="in/out") == [1, 0, 0, 0]
    assert "result: is an output folder" in caplog.text
    assert "stray.png: lies in the output folder" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        "case,input\n1,a.png\n# 2,# 3 biopsy.png\n",
        'input\na.png\n"# 3 biopsy.png"\n',
        "# made in May\ninput\na.png\n# 3 biopsy.png\n",
        "input,,kind\na.png,first,slide\n# 3 biopsy.png,,\n",
    ],
)
def test_no_row_is_taken_for_a_comment_or_a_title(text):
    save("a.png")
    save("# 3 biopsy.png", 1)
    Path("list.csv").write_text(text)
    assert batch("list.csv") == [2, 0, 0, 0]


def test_a_comment_is_named_and_a_missing_file_fails(caplog):
    save("a.png")
    Path("list.csv").write_text("case,input\n# from May, June, July\n1,a.png\n# 2,gone.png\n")
    assert batch("list.csv") == [1, 0, 1, 0]
    assert "line 2: is taken for a comment" in caplog.text


def test_an_open_quote_does_not_swallow_rows():
    save("a.png")
    save("b.png")
    Path("list.csv").write_text('input,note\na.png,"5 inch\nb.png,\n')
    with pytest.raises(InputError, match="line 2: a quote is opened"):
        batch("list.csv")


def test_a_guessed_code_page_is_named(caplog):
    save("срез.png")
    save("Géfî.png", 1)
    Path("russian.csv").write_bytes("input\nсрез.png\n".encode("cp1251"))  # noqa: RUF001
    assert batch("russian.csv") == [0, 0, 1, 0]
    assert "is not UTF-8, and was read as Western Windows text" in table()[0]["error"]
    Path("stray.csv").write_bytes("input,notes\nGéfî.png,Vu".encode() + b"\xeb\n")
    assert batch("stray.csv") == [1, 0, 0, 0]
    assert "stray.csv: is not UTF-8" in caplog.text


@pytest.mark.parametrize("shards", [1, 2])
def test_moved_inputs_keep_their_results(shards):
    for name, seed in (("a", 0), ("b", 1), ("twin/a", 0)):
        save(f"in/{name}.png", seed)
    assert batch("in") == [3, 0, 0, 0]
    before = outputs()
    os.rename("in", "mnt")
    os.rename("mnt/b.png", "mnt/renamed.png")
    counts = [batch("mnt", shard=(n, shards)) for n in reversed(range(shards))]
    assert np.sum(counts, 0).tolist() == [0, 3, 0, 0]
    assert outputs() == {
        "mnt/a.png": before["in/a.png"],
        "mnt/renamed.png": before["in/b.png"],
        "mnt/twin/a.png": before["in/twin/a.png"],
    }
    os.symlink("mnt", "link")
    assert batch("link") == [0, 3, 0, 0]


def test_a_copy_beside_the_original_gets_a_result_of_its_own():
    save("in/b.png")
    batch("in")
    before = outputs()
    shutil.copy("in/b.png", "in/a.png")
    assert batch("in") == [1, 1, 0, 0]
    assert outputs().items() > before.items()


@pytest.mark.parametrize("order", [[(0, 1)], [(0, 2), (1, 2)], [(1, 2), (0, 2)]])
def test_a_new_file_in_the_place_of_a_moved_one_does_not_take_its_result(order):
    save("in/a.png")
    batch("in")
    first = outputs()["in/a.png"]
    os.rename("in/a.png", "in/old.png")
    save("in/a.png", 1)
    assert np.sum([batch("in", shard=shard) for shard in order], 0).tolist() == [1, 1, 0, 0]
    assert outputs()["in/old.png"] == first
    assert_rows_show_their_inputs()
    assert batch("in") == [0, 2, 0, 0]


def test_a_batch_of_the_first_release_is_done_although_its_inputs_have_moved():
    shutil.copytree(RELEASE / "batch", "out")
    shutil.copytree(RELEASE / "inputs/slides", "in")
    before = contents(Path("out/he-71a99856"))
    assert batch("in", "slide", options={"mpp": 0.5}) == [0, 1, 0, 0]
    assert outputs() == {"in/he.png": "he-71a99856"}
    # Its files have no checksums, so a changed input gets a new output beside them.
    shutil.copy(RELEASE / "inputs/ihc.png", "in/he.png")
    assert batch("in", "slide", options={"mpp": 0.5}) == [1, 0, 0, 0]
    assert [row["stain"] for row in table()] == ["ihc"]
    assert batch("in", "slide", options={"mpp": 0.5}) == [0, 1, 0, 0]
    assert contents(Path("out/he-71a99856")) == before


def test_each_scene_is_a_row():
    images = [np.full((20 + n, 30), n + 1, np.uint8) for n in (0, 2, 1)]
    os.mkdir("in")
    with tifffile.TiffWriter("in/three.ome.tif") as tiff:
        for name, image in zip(("left", "=middle", "right"), images, strict=True):
            tiff.write(image, metadata={"Name": name})
    assert batch("in") == [3, 0, 0, 0]
    assert [row["scene"] for row in table()] == ["left", "'=middle", "right"]
    for row, image in zip(table(), images, strict=True):
        np.testing.assert_array_equal(pixels(f"out/{row['output']}")[0, 0], image)
    os.rename("in", "moved")
    assert batch("moved") == [0, 3, 0, 0]
    assert batch("moved", out="one", options={"scene": "right"}) == [1, 0, 0, 0]


def test_the_fields_of_a_plate_are_dealt_out_to_the_shards():
    wells = [{"path": f"A/{n}", "rowIndex": 0, "columnIndex": n - 1} for n in (1, 2)]
    columns = [{"name": "1"}, {"name": "2"}]
    about = {
        "version": "0.5",
        "plate": {"rows": [{"name": "A"}], "columns": columns, "wells": wells},
    }
    plate = zarr.create_group("in/plate.zarr", attributes={"ome": about})
    for column in (1, 2):
        fields = {"well": {"images": [{"path": "0"}, {"path": "1"}]}}
        plate.create_group(f"A/{column}", attributes={"ome": {"version": "0.5", **fields}})
        for field in (0, 1):
            image = np.full((20, 30), 10 * column + field, np.uint8)
            run("convert", image, "field.zarr").path.rename(f"in/plate.zarr/A/{column}/{field}")
    assert [batch("in", shard=(n, 2))[0] for n in (0, 1)] == [2, 2]
    assert [pixels(f"out/{row['output']}").max() for row in table()] == [10, 11, 20, 21]


def test_an_image_of_several_files_is_done_once():
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1"><UUID FileName="z{z}.ome.tif">'
        f"urn:uuid:{z}</UUID></TiffData>"
        for z in range(3)
    )
    os.mkdir("in")
    for z in range(3):
        xml = (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{z}"><Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" '
            'Type="uint8" SizeX="30" SizeY="20" SizeZ="3" SizeC="1" SizeT="1">'
            f'<Channel ID="Channel:0:0" SamplesPerPixel="1"/>{planes}</Pixels></Image></OME>'
        )
        plane = np.full((20, 30), z + 1, np.uint8)
        tifffile.imwrite(f"in/z{z}.ome.tif", plane, description=xml, metadata=None)
    assert [batch("in", shard=(n, 2))[0] for n in (0, 1)] == [1, 0]
    (row,) = table()
    assert pixels(f"out/{row['output']}")[0, :, 0, 0].tolist() == [1, 2, 3]


def test_the_regions_of_every_slide_are_gathered_with_their_names_as_text():
    rows = Rows(Path("out").absolute())
    items = [Item(Path(name)) for name in ("a.svs", "b.svs")]
    for item, name in zip(items, ("007", "=1+1"), strict=True):
        regions = [{"level": "annotation", "name": name, "class": "1e3", "nuclei": "5", "x": "-2"}]
        row = failed_row(item, "", {}, None) | {"status": "ok", "regions": regions}
        rows.write(item.key, row | {"output": item.key})
    Tables(rows, items, overwrite=False).publish()
    with open("out/regions.csv", newline="") as file:
        assert [line[:-1] for line in csv.reader(file)] == [
            ["input", "level", "name", "class", "nuclei", "x"],
            ["a.svs", "annotation", "007", "1e3", "5", "-2"],
            ["b.svs", "annotation", "'=1+1", "1e3", "5", "-2"],
        ]


def test_a_manifest_gives_each_slide_its_regions():
    for name in "ab":
        shutil.copy(RELEASE / "inputs/ihc.png", f"{name}.png")
    write_regions(Path("a.geojson"), (shapely.box(0, 0, 80, 160), "=left", "007"))
    Path("list.csv").write_text("input,mpp,regions\na.png,0.5,a.geojson\nb.png,0.5,\n")
    assert batch("list.csv", "slide") == [2, 0, 0, 0]
    with open("out/regions.csv", newline="") as file:
        gathered = list(csv.DictReader(file))
    first, whole = table()
    with open(f"out/{first['output']}/regions.csv", newline="") as file:
        own = list(csv.DictReader(file))
    assert (own[0]["name"], own[0]["class"]) == ("'=left", "007")
    assert 0 < int(own[0]["nuclei"]) < int(whole["nuclei"])
    assert gathered == [row | {"input": first["input"], "output": first["output"]} for row in own]
