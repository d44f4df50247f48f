"""`tilegraph train` and its parts. These need the extra `train`."""
# ruff: noqa: E402

import json

import numpy as np
import pytest
import shapely
import tifffile
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

torch = pytest.importorskip("torch", reason="needs the extra `train`")

import tilegraph as tg
from tests.running import run
from tests.steps.fluorescence.fields import exposure, lattice
from tests.steps.histology.slides import RADIUS, layout, slide
from tilegraph.cli import cli
from tilegraph.solvers.histology.network import shipped_network
from tilegraph.solvers.objects.components import Objects
from tilegraph.solvers.objects.flows import follow_flows, stored_field
from tilegraph.training import loop, shipped
from tilegraph.training.examples import split_mask
from tilegraph.training.fine_tuning import fine_tune
from tilegraph.training.labelled import Stated, read_labelled
from tilegraph.training.model import from_onnx, to_onnx
from tilegraph.training.scores import score
from tilegraph.training.targets import targets_of

SHAPE = 160, 192
IDS = layout(SHAPE)[1]


def feature(shape, **members):
    return {"type": "Feature", "geometry": shapely.geometry.mapping(shape), **members}


def outlines():
    centres = (np.argwhere(n == IDS).mean(0)[::-1] + 0.5 for n in range(1, IDS.max() + 1))
    return [shapely.Point(centre).buffer(RADIUS + 0.03) for centre in centres]


@pytest.fixture
def lab(tmp_path):
    """Two IHC images, of a lab that wants only the positive nuclei."""
    for folder in ("images", "labels"):
        (tmp_path / folder).mkdir()
    for name, strength in (("a", 1), ("b", 0.8)):
        Image.fromarray(slide("ihc", strength=strength, shape=SHAPE)).save(
            tmp_path / f"images/{name}.png"
        )
        Image.fromarray(np.uint8(IDS * (IDS % 4 == 0))).save(tmp_path / f"labels/{name}.png")
    return tmp_path


def train(lab, *options):
    paths = (str(lab / name) for name in ("images", "labels", "mine.onnx"))
    return CliRunner().invoke(cli, ["train", *paths, *options], catch_exceptions=False)


def test_training_on_fluorescent_volumes_gives_a_model_for_them(tmp_path):
    truth = lattice((8, 40, 60), 14, aspect=2.5)
    for folder, volume in (("images", exposure(truth)), ("labels", truth.astype(np.uint16))):
        (tmp_path / folder).mkdir()
        for name in "ab":
            tifffile.imwrite(tmp_path / f"{folder}/{name}.tif", volume, metadata={"axes": "ZYX"})
    sizes = "--mpp", "0.8", "--slice-um", "2"
    record = json.loads(train(tmp_path, *sizes, "--steps", "60", "--json").stdout)
    assert record["after"]["aji"] > max(record["before"]["aji"], 0.8)
    model = tmp_path / "mine.onnx"
    result = run(
        "slide", tmp_path / "images/b.tif", tmp_path / "out", mpp=0.8, slice_um=2, model=model
    )
    assert result.summary["nuclei"] == truth.max()
    with pytest.raises(tg.InputError, match=r"float32 \(1, 3, height, width\)"):
        run("slide", slide(), tmp_path / "brightfield", mpp=0.5, model=model)


def test_training_learns_a_labs_labels_and_segment_takes_the_model(lab):
    record = json.loads(train(lab, "--mpp", "0.5", "--steps", "90", "--json").stdout)
    assert (record["trained_on"], record["kept_back"]) == (["a.png"], ["b.png"])
    assert record["before"]["aji"] < 0.4 < 0.7 < record["after"]["aji"]
    result = run("slide", lab / "images/b.png", lab / "out", mpp=0.5, model=lab / "mine.onnx")
    found = score(IDS * (IDS % 4 == 0), result.array("nuclei").compute())
    assert found.aji == pytest.approx(record["after"]["aji"], abs=1e-4)

    written = (lab / "mine.onnx").stat().st_mtime_ns
    assert f"{found.aji:.2f}"[:3] in train(lab, "--mpp", "0.5", "--steps", "90").stdout
    with pytest.raises(tg.InputError, match="--overwrite"):
        train(lab, "--mpp", "0.5", "--steps", "2")
    assert (lab / "mine.onnx").stat().st_mtime_ns == written


def test_interrupted_training_resumes_to_the_same_bytes(lab, monkeypatch):
    def stop(progress):
        if progress.done == 5:
            raise KeyboardInterrupt

    def tune(name, watch):
        fine_tune(lab / "images", lab / "labels", lab / name, steps=7, mpp=0.5, watch=watch)
        return (lab / name).read_bytes()

    monkeypatch.setattr(loop, "_ROUND", 3)
    with pytest.raises(KeyboardInterrupt):
        tune("resumed.onnx", stop)
    seen = []
    assert tune("resumed.onnx", seen.append) == tune("straight.onnx", None)
    assert [progress.done for progress in seen] == [4, 5, 6, 7]
    assert not list(lab.glob(".*"))


@pytest.mark.parametrize("kind", ["mask", "colours", "outlines", "cells", "area"])
def test_each_kind_of_labels_gives_the_same_nuclei(lab, kind):
    (lab / "labels/a.png").unlink()
    (lab / "labels/b.png").unlink()
    if kind == "mask":
        Image.fromarray(IDS > 0).save(lab / "labels/a.png")
    elif kind == "colours":
        colours = np.random.default_rng(0).integers(1, 255, (IDS.max() + 1, 3), np.uint8)
        Image.fromarray(colours[IDS] * (IDS > 0)[..., None]).save(lab / "labels/a.png")
    else:
        features = [feature(shape) for shape in outlines()]
        if kind == "cells":
            features = [
                feature(s.buffer(4), nucleusGeometry=s.__geo_interface__) for s in outlines()
            ]
        if kind == "area":
            features.append(feature(shapely.box(10, 20, 170, 150)))
        (lab / "labels/a.geojson").write_text(json.dumps(features))
    (area,) = read_labelled(lab / "images", lab / "labels", Stated(0.5))
    assert score(IDS[20:150, 10:170] if kind == "area" else IDS, area.labels).panoptic > 0.97


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (np.zeros((9, 9), np.uint8), r"b\.png: .* 9 x 9, not 1 of 192 x 160"),
        (np.zeros(SHAPE, np.uint8), "needs nuclei in two images"),
        (np.ones(SHAPE, np.uint8), r"b\.png: has no background"),
    ],
)
def test_bad_labels_are_refused(lab, labels, message):
    Image.fromarray(labels).save(lab / "labels/b.png")
    with pytest.raises(tg.InputError, match=message):
        train(lab, "--mpp", "0.5")


def test_a_file_of_the_users_is_never_replaced(lab):
    (lab / "mine.onnx").write_bytes(b"precious")
    with pytest.raises(tg.InputError, match="tilegraph did not write it"):
        train(lab, "--mpp", "0.5", "--overwrite")
    assert (lab / "mine.onnx").read_bytes() == b"precious"


def test_transparency_is_taken_and_a_mix_with_fluorescence_is_refused(lab):
    rgb = np.asarray(Image.open(lab / "images/a.png"))
    Image.fromarray(rgb).convert("RGBA").save(lab / "images/a.png")
    first, _ = read_labelled(lab / "images", lab / "labels", Stated(0.5))
    assert_array_equal(np.moveaxis(first.pixels, 0, -1), rgb)
    Image.fromarray(np.uint8(IDS > 0) * 200).save(lab / "images/b.png")
    with pytest.raises(tg.InputError, match=r"b\.png is fluorescence"):
        train(lab, "--mpp", "0.5")


def test_an_unknown_pixel_size_is_refused(lab):
    with pytest.raises(tg.InputError, match=r"a\.png: the pixel size is unknown"):
        train(lab)


def test_the_onnx_file_computes_what_torch_computes():
    network = from_onnx(shipped_network().content).eval()
    assert to_onnx(network) == shipped_network().content
    image = np.random.default_rng(0).random((1, 3, 40, 64), np.float32)
    assert_allclose(shipped_network()(image)[0], network(torch.tensor(image)).detach(), atol=1e-3)


def test_a_mask_is_cut_at_its_neck_and_the_targets_decode_to_the_labels():
    y, x = np.indices((50, 70))
    mask = (np.hypot(y - 25, x - 22) < 12) | (np.hypot(y - 25, x - 42) < 12)
    labels, joined = split_mask(mask)
    assert joined.tolist() == [False, False, False]
    targets = targets_of(labels, joined)
    targets[0] = 10 * targets[0] - 5
    found = Objects.of(follow_flows(stored_field(targets[:3])))
    assert_array_equal(found.paint(np.array([1, 2])), labels)


def test_the_shipped_recipe_is_repeatable(tmp_path, monkeypatch):
    for name in ("tnbc", "nuinsseg", "dsb2018"):
        for folder, plane in (
            ("images", slide(shape=(400, 400))),
            ("labels", np.uint8(layout((400, 400))[1])),
        ):
            (tmp_path / name / folder).mkdir(parents=True)
            Image.fromarray(plane).save(tmp_path / name / folder / "colour_1.png")
    monkeypatch.setattr(shipped, "_CROWDS", 2)
    monkeypatch.setattr(shipped, "_MIMICS", 3)
    models = []
    for seed in (0, 0, 1):
        shipped.train_shipped(tmp_path, tmp_path / "m.onnx", loop.Schedule(3, 0.01, seed))
        models.append((tmp_path / "m.onnx").read_bytes())
    assert models[0] == models[1] != models[2]
