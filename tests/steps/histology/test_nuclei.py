"""The two finders: how one is chosen, what is recorded, and a user's own model."""

import hashlib
from pathlib import Path

import numpy as np
import onnx
import pytest
from numpy.testing import assert_array_equal
from onnx import helper
from PIL import Image
from skimage import data as samples

import tilegraph as tg
from tests.running import pixels, run
from tests.steps.histology.slides import layout, slide
from tests.workflow.output.test_outputs import FailingPool
from tilegraph.solvers.histology.network import NetworkInput, shipped_network
from tilegraph.solvers.histology.nuclear_marker import NuclearMarker, fit_marker
from tilegraph.workflow.recipe import load_recipe

RELEASE = Path(__file__).parents[2] / "compatibility/0.1.0"
COUNT = layout()[1].max()


def recorded(**settings):
    return load_recipe("slide", settings).stages[1].recorded()


def model_of(operator, shape, **attributes):
    ends = ([helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, shape)] for name in "ab")
    graph = helper.make_graph([helper.make_node(operator, "a", "b", **attributes)], "m", *ends)
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)
    return model.SerializeToString()


def test_the_network_is_the_default_and_its_hash_is_recorded():
    content = shipped_network().content
    assert len(content) < 1_300_000
    assert recorded()["finder"] == "network"
    assert recorded()["model"] == hashlib.sha256(content).hexdigest()[:32]


def test_dab_speaks_for_a_nucleus_but_not_for_a_sheet_of_cytoplasm():
    rgb = np.full((3, 100, 300), 240, np.uint8)
    rgb[:, 40:60, 20:40] = rgb[:, :, 150:] = np.uint8([60, 25, 10])[:, None, None]
    evidence = NuclearMarker(NetworkInput((240, 240, 240), 0.2), 1)(rgb)
    assert evidence[40:60, 20:40].min() > 4
    assert np.count_nonzero(evidence) == 20 * 20


def marker_of(rgb):
    windows = np.stack(
        [rgb[y : y + 64, x : x + 64] for y in (64, 128, 192) for x in (64, 128, 192)]
    )
    seen = NetworkInput((240, 240, 240), 0.3)
    return fit_marker(shipped_network(), seen, np.moveaxis(windows, -1, 0), 1)


def test_dab_counts_only_on_a_slide_where_it_lies_in_nuclei():
    assert marker_of(slide("ihc")).weight == 1
    assert marker_of(samples.immunohistochemistry()) is None  # a marker of the cytoplasm


def test_unstained_red_cells_and_brown_membranes_are_no_nuclei(data, tmp_path):
    rgb = np.moveaxis(tg.open(data / "slides/1065626.svs")[:, 6850:7170, 7300:7620], 0, -1)
    result = run("slide", rgb, tmp_path / "out", mpp=0.5)
    ids = result.array("nuclei").compute()
    red, _, blue = np.moveaxis(rgb, -1, 0).astype(int)
    bluer = np.bincount(ids.ravel(), (blue - red).ravel()) / np.bincount(ids.ravel())
    assert result.summary["nuclei"] > 150
    assert np.mean(bluer[1:] < 4) < 0.05


def test_a_threshold_selects_the_graph_finder():
    assert (recorded(threshold=0.3)["finder"], recorded(threshold=0.3)["model"]) == ("graph", None)
    with pytest.raises(tg.InputError, match="belongs to --finder graph"):
        recorded(threshold=0.3, finder="network")
    with pytest.raises(tg.InputError, match="cannot go with --finder graph"):
        recorded(finder="graph", model="mine.onnx")


def test_the_graph_finder_gives_the_nuclei_that_it_was_released_with(tmp_path):
    result = run("slide", RELEASE / "inputs/ihc.png", tmp_path / "out", mpp=0.5, finder="graph")
    assert result.summary["finder"] == "graph"
    name = "nuclei.ome.zarr"
    assert_array_equal(pixels(result.path / name), pixels(RELEASE / "segmented" / name))


@pytest.mark.parametrize(("mpp", "tile"), [(0.5, 96), (0.36, 160), (0.23, 256), (1.3, 64)])
def test_tiles_and_an_interruption_change_nothing_across_blocks(tmp_path, mpp, tile):
    width = round(600 * 0.5 / mpp)  # more than one block of the network
    picture = Image.fromarray(np.tile(samples.immunohistochemistry()[:150], (1, 2, 1))[:, :600])
    image = np.asarray(picture.resize((width, width // 4)))
    whole = run("slide", image, tmp_path / "whole", mpp=mpp, tile=2048)
    tiles = run("slide", image, tmp_path / "counted", mpp=mpp, tile=tile).tiles["computed"]
    with pytest.raises(tg.TilegraphError):
        run("slide", image, tmp_path / "tiled", mpp=mpp, tile=tile, pool=FailingPool(tiles // 2))
    tiled = run("slide", image, tmp_path / "tiled", mpp=mpp, tile=tile)
    assert whole.summary["nuclei"] > 20
    assert tiled.tiles["reused"] > 0
    assert_array_equal(tiled.array("nuclei").compute(), whole.array("nuclei").compute())


def test_a_nucleus_on_the_seam_of_two_blocks_is_one_nucleus(tmp_path):
    image = np.hstack([slide()[:, :360], slide()])
    ids = run("slide", image, tmp_path / "out", mpp=0.5).array("nuclei").compute()
    assert ((ids[:, 511] > 0) & (ids[:, 511] == ids[:, 512])).sum() > 20
    assert ids.max() == 2 * COUNT


def test_a_users_model_is_run_and_another_one_is_a_difference(tmp_path):
    model = tmp_path / "mine.onnx"
    model.write_bytes(shipped_network().content)
    assert run("slide", slide(), tmp_path / "out", mpp=0.5, model=model).summary["nuclei"] == COUNT
    model.write_bytes(model_of("Neg", [1, 3, "y", "x"]))
    with pytest.raises(tg.InputError, match=r"nuclei\.model was"):
        run("slide", slide(), tmp_path / "out", mpp=0.5, model=model)
    assert run("slide", slide(), tmp_path / "none", mpp=0.5, model=model).summary["nuclei"] == 0


@pytest.mark.parametrize(
    "content",
    [
        b"",
        shipped_network().content[:5000],
        model_of("Neg", [1, 1, "y", "x"]),
        model_of("Neg", [1, 3, 256, 256]),
        model_of("MaxPool", [1, 3, None, None], kernel_shape=[2, 2], strides=[2, 2]),
    ],
    ids=["empty", "cut short", "one channel", "fixed size", "smaller output"],
)
def test_a_wrong_model_is_refused_with_what_was_expected(tmp_path, content):
    (tmp_path / "bad.onnx").write_bytes(content)
    with pytest.raises(tg.InputError, match=r"(?s)bad\.onnx.*float32 \(1, 3, height, width\)"):
        run("slide", slide(), tmp_path / "out", mpp=0.5, model=tmp_path / "bad.onnx")
    assert not (tmp_path / "out").exists()


def test_the_count_of_real_tissue_holds_under_stain_strength_and_resolution(data, tmp_path):
    image = np.moveaxis(
        tg.open(data / "slides/CMU-1-Small-Region.svs")[:, 1900:2900, 900:1800], 0, -1
    )
    stained = (np.uint8(np.minimum(245 * (image / 245) ** s, 255)) for s in (0.6, 1.5))
    cases = [
        (image, 0.5),
        *((s, 0.5) for s in stained),
        (np.asarray(Image.fromarray(image).reduce(2)), 1),
    ]
    usual, pale, dark, coarse = (
        run("slide", picture, tmp_path / str(n), mpp=mpp).summary["nuclei"]
        for n, (picture, mpp) in enumerate(cases)
    )
    assert [pale, dark] == pytest.approx([usual, usual], rel=0.1)
    assert coarse == pytest.approx(usual, rel=0.15)
