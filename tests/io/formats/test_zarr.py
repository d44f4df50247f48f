import json
import pickle

import numpy as np
import pytest
import zarr
from ome_zarr.format import FormatV04, FormatV05
from ome_zarr.writer import write_multiscale

from tests.io.formats.reading import TISSUE, gap, noise, pixels, planes
from tilegraph.errors import InputError
from tilegraph.io.formats.open import open_source


def foreign(path, levels, axes, scales=None, omero=None):
    """An OME-Zarr 0.4, with `axes` as names or as (name, unit)."""
    group = zarr.create_group(path, zarr_format=2)
    datasets = []
    for number, level in enumerate(levels):
        group.create_array(f"s{number}", data=level, chunks=[min(n, 16) for n in level.shape])
        scale = scales[number] if scales else [1] * level.ndim
        transforms = [{"type": "scale", "scale": scale}]
        datasets.append({"path": f"s{number}", "coordinateTransformations": transforms})
    listed = [{"name": a} if isinstance(a, str) else {"name": a[0], "unit": a[1]} for a in axes]
    group.attrs["multiscales"] = [{"version": "0.4", "axes": listed, "datasets": datasets}]
    group.attrs["omero"] = {"channels": omero or []}
    return path


@pytest.mark.parametrize("version", [FormatV04(), FormatV05()])
def test_written_by_ome_zarr_py(tmp_path, version):
    image = noise((2, 3, 4, 20, 30), "u2")
    group = zarr.create_group(tmp_path / "a", zarr_format=version.zarr_format)
    write_multiscale([image, image[..., ::2, ::2]], group, fmt=version, axes="tczyx")
    source = open_source(tmp_path / "a")
    assert source.reader == f"zarr (OME-Zarr {version.version})"
    assert (source.meta.axes, source.meta.mpp, source.meta.rgb) == ("tczyx", None, False)
    expected = image.swapaxes(0, 1).reshape(3, 8, 20, 30)
    assert gap(pixels(source), expected) == 0
    assert gap(pixels(source, 1), expected[..., ::2, ::2]) == 0
    assert len(pickle.dumps(source.levels[0])) < 1000


def test_units_and_levels_that_shrink_z(tmp_path):
    volume = noise((4, 20, 30), ">i2")
    axes = [("z", "millimeter"), ("y", "nanometer"), ("x", "nanometer")]
    scales = [[0.002, 500, 250], [0.004, 1000, 500]]
    source = open_source(foreign(tmp_path / "a", [volume, volume[::2, ::2, ::2]], axes, scales))
    assert (source.meta.mpp, source.meta.slice_um, len(source.levels)) == ((0.5, 0.25), 2, 1)
    assert gap(pixels(source), volume[None]) == 0


@pytest.mark.parametrize(
    ("labels", "rgb"),
    [([], True), (["Channel 0", "Channel 1", "Channel 2"], True), (["DAPI", "CD3", "CD8"], False)],
)
def test_colour_is_told_from_fluorescence(tmp_path, labels, rgb):
    colors = "FF0000", "00FF00", "0000FF"
    omero = [{"label": label, "color": color} for label, color in zip(labels, colors, strict=False)]
    meta = open_source(foreign(tmp_path / "a", [noise((3, 9, 9))], "cyx", omero=omero)).meta
    assert (meta.rgb, meta.channel_names) == (rgb, () if rgb else tuple(labels))


@pytest.mark.parametrize("version", [2, 3])
def test_plain_array_by_path_and_as_an_object(tmp_path, version):
    image = TISSUE[:40, :50]
    array = zarr.create_array(tmp_path / "a", data=image, chunks=(16, 16, 3), zarr_format=version)
    for given in tmp_path / "a", array:
        source = open_source(given)
        assert source.levels and source.meta.rgb and gap(pixels(source), planes(image)) == 0
    array[0, 0] = 0
    assert open_source(array).fingerprint != source.fingerprint


def test_dimension_names(tmp_path):
    image = noise((30, 20, 6))
    zarr.create_array(tmp_path / "a", data=image, dimension_names=("x", "y", "time"))
    meta = open_source(tmp_path / "a").meta
    assert (meta.frames, meta.warnings) == (6, ())
    assert gap(pixels(tmp_path / "a"), image.T[None]) == 0


def test_of_several_images_the_largest_is_read(tmp_path):
    zarr.create_group(tmp_path, zarr_format=2).attrs["bioformats2raw.layout"] = 3
    for key, side in enumerate((9, 20, 12)):
        foreign(tmp_path / str(key), [noise((side, side))], "yx")
    meta = open_source(tmp_path).meta
    assert meta.width == 20 and "3 images" in meta.warnings[0]


def test_what_is_not_one_whole_image(tmp_path):
    group = zarr.create_group(tmp_path / "two")
    for name in "ab":
        group.create_array(name, data=noise((9, 9)))
    (tmp_path / "unfinished" / ".tilegraph").mkdir(parents=True)
    (foreign(tmp_path / "lost", [noise((9, 9))], "yx") / "s0" / ".zarray").unlink()
    (foreign(tmp_path / "cut", [noise((9, 9))], "yx") / ".zattrs").write_text('{"multisc')
    zarr.create_array(tmp_path / "vast", shape=(2**30, 2**30), chunks=(64, 64), dtype="u1")
    zarr.create_array(tmp_path / "lump", shape=(2**17, 2**17), chunks=(2**17, 2**17), dtype="u1")
    causes = {"two": "such as .*two/a", "unfinished": "an unfinished", "lost": "missing"}
    for name, cause in (causes | {"cut": "damaged", "vast": "too large", "lump": "chunk"}).items():
        with pytest.raises(InputError, match=f"{name}: .*{cause}"):
            open_source(tmp_path / name)


def test_a_damaged_chunk_is_named(tmp_path):
    (foreign(tmp_path / "a", [noise((40, 40))], "yx") / "s0" / "1.1").write_bytes(b"damaged")
    with pytest.raises(InputError, match="a: a chunk at x 0-40, y 0-40 is damaged"):
        pixels(tmp_path / "a")


def test_real_bioformats2raw_without_its_thumbnail(data):
    source = open_source(data / "slides/zarr/CMU-1-Small-Region.ome.zarr")
    assert (source.meta.rgb, source.meta.mpp, len(source.levels)) == (True, (0.499, 0.499), 1)
    original = open_source(data / "slides/CMU-1-Small-Region.svs")
    assert gap(source.levels[0].read_all(), original.levels[0].read_all()) == 0


def test_real_volumes_and_labels(data):
    path = data / "slides/zarr/6001240_labels_v0.5.zarr"
    source = open_source(path)
    assert source.meta.channel_names == ("LaminB1", "Dapi")
    assert gap(source.levels[0].read_all(), zarr.open_array(path / "2")[:]) == 0
    label = json.loads((path / "labels/0/zarr.json").read_text())["attributes"]["ome"]
    assert len(open_source(path / "labels/0").meta.classes) == len(label["image-label"]["colors"])
    path = data / "slides/zarr/tubhiswt4D_sub.zarr"
    assert gap(pixels(path), np.reshape(zarr.open_array(path / "0")[:], (1, 6, 512, 512))) == 0
