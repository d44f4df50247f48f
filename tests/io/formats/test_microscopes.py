"""CZI, ND2, LIF and Imaris, on synthetic files; and every real sample against another reader."""

import gzip
import itertools
import json
import pickle
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from click.testing import CliRunner
from pylibCZIrw import czi

from tests.io.formats import instruments
from tests.io.formats.reading import TISSUE, gap, noise, pixels, planes
from tests.running import run
from tilegraph.cli import cli
from tilegraph.errors import InputError
from tilegraph.io.formats.microscopes import nd2 as nd2_reader
from tilegraph.io.formats.open import open_source
from tilegraph.region import Region

STACK = noise((2, 2, 3, 21, 35), "u2", top=4095)  # t, c, z, y, x
FLAT = STACK.swapaxes(0, 1).reshape(2, 6, 21, 35)
RGB = np.ascontiguousarray(TISSUE[:21, :35])


def write_czi(path, stack=STACK, first=0, **options):
    with czi.create_czi(str(path), **options) as writer:
        for t, c, z in np.ndindex(stack.shape[:3]):
            at = {"T": t + first, "C": c, "Z": z + first}
            writer.write(stack[t, c, z], location=(-7, 40), plane=at)
        sizes = {"scale_x": 2e-7, "scale_y": 3e-7, "scale_z": 1e-6}
        writer.write_metadata(channel_names={0: "DAPI", 1: "GFP"}, **sizes)
    return path


def write_nd2(path, **options):
    return instruments.nd2(
        path, STACK.transpose(0, 2, 3, 4, 1).copy(), "tz", ["DAPI", "GFP"], **options
    )


def write_lif(path):
    image = instruments.lif_image("a", STACK, "tczyx", bits=12, dyes=["DAPI", "GFP"])
    return instruments.lif(path, image)


def write_imaris(path):
    return instruments.imaris(path, [STACK], ["DAPI", "GFP"], compression="gzip")


WRITERS = {"czi": write_czi, "nd2": write_nd2, "lif": write_lif, "ims": write_imaris}


@pytest.fixture(params=WRITERS)
def stack_file(request, tmp_path):
    return WRITERS[request.param](tmp_path / f"a.{request.param}")


def test_time_channels_and_slices_with_their_sizes(stack_file):
    source = open_source(stack_file.rename(stack_file.with_suffix(".dat")))
    meta = source.meta
    assert (meta.axes, meta.channel_names, meta.warnings) == ("tczyx", ("DAPI", "GFP"), ())
    assert (meta.mpp, meta.slice_um, meta.fps) == {
        ".czi": ((0.3, 0.2), 1, None),
        ".nd2": ((0.25, 0.25), 1.5, 2),
        ".lif": ((0.3, 0.2), 1, 0.25),
        ".ims": ((0.5, 0.5), 2, 1 / 1.5),
    }[stack_file.suffix]
    assert gap(pixels(source), FLAT) == 0
    assert gap(source.levels[0].read_channels(Region.of(meta.shape), [1]), FLAT[1:]) == 0


def test_threads_and_pickling(stack_file):
    sent = pickle.dumps(open_source(stack_file).levels[0])
    raster = pickle.loads(sent)
    assert len(sent) < 2000
    pieces = list(Region.of(raster.shape).pieces((2, 5, 9))) * 3
    with ThreadPoolExecutor(4) as pool:
        for piece, block in zip(pieces, pool.map(raster.read, pieces), strict=True):
            assert gap(block, FLAT[:, *piece.slices]) == 0


def test_a_truncated_or_replaced_file_is_refused(stack_file):
    raster = open_source(stack_file).levels[0]
    content = stack_file.read_bytes()
    for share in (0.99, 0.9, 0.5, 0.1):
        stack_file.write_bytes(content[: int(len(content) * share)])
        with pytest.raises(InputError, match=f"{stack_file.name}: a truncated"):
            open_source(stack_file)
    with pytest.raises(InputError, match="changed while"):
        raster.read_all()


def test_without_the_extra_the_message_installs_it(stack_file, monkeypatch):
    for module in ("pylibCZIrw.czi", "nd2", "liffile", "h5py"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=r"a\.\w+: .*pip install 'tilegraph\[microscopes\]'"):
        open_source(stack_file)


def test_czi_compressed_and_counting_from_five(tmp_path):
    write_czi(tmp_path / "a.czi", first=5, compression_options="zstd1:ExplicitLevel=1")
    assert gap(pixels(tmp_path / "a.czi"), FLAT) == 0


def test_czi_mosaics_in_colour_whose_scenes_overlap(tmp_path):
    path = tmp_path / "a.czi"
    with czi.create_czi(str(path)) as writer:
        writer.write(RGB[..., ::-1], location=(0, 0), scene=0)
        writer.write(255 - RGB[..., ::-1], location=(30, 10), scene=0)
        writer.write(RGB[:9, :9, ::-1] // 2, location=(5, 5), scene=2)
    mosaic = np.full((31, 65, 3), 255, "u1")
    mosaic[:21, :35] = RGB
    mosaic[10:, 30:] = 255 - RGB
    source = open_source(path)
    assert source.meta.rgb and source.meta.mpp is None and "2 images" in source.meta.warnings[0]
    assert gap(pixels(source), planes(mosaic)) == 0
    assert gap(pixels(path, scene=1), planes(RGB[:9, :9] // 2)) == 0


@pytest.mark.parametrize(
    ("dtype", "bits", "reader"),
    [("u1", 8, "OpenSlide"), ("u2", 12, "pylibCZIrw"), ("u2", 14, "pylibCZIrw")],
)
def test_czi_slides_keep_their_brightness(tmp_path, dtype, bits, reader):
    tile = RGB.astype(dtype) << bits - 8
    path = instruments.czi_slide(tmp_path / "a.czi", {(0, 0): tile, (21, 35): tile}, bits)
    mosaic = np.full((42, 70, 3), 2**bits - 1)
    mosaic[:21, :35] = mosaic[21:, 35:] = tile
    source = open_source(path)
    assert gap(pixels(source), planes(mosaic)) == 0
    assert source.reader.startswith(reader) and source.meta.white == 2**bits - 1


def test_czi_says_which_planes_it_lacks(tmp_path):
    with czi.create_czi(str(tmp_path / "a.czi")) as writer:
        for c, z in [(0, 0), (0, 1), (0, 2), (1, 1)]:
            writer.write(STACK[0, c, z], plane={"C": c, "Z": z})
    source = open_source(tmp_path / "a.czi")
    assert not pixels(source)[1, ::2].any()
    assert source.meta.warnings == ("2 of its 6 planes were never written, and are read as blank",)


def test_czi_channels_of_two_types(tmp_path):
    small, fine = noise((9, 9)), noise((9, 9), "f4")
    with czi.create_czi(str(tmp_path / "a.czi")) as writer:
        writer.write(small, plane={"C": 0})
        writer.write(fine, plane={"C": 1})
    assert gap(pixels(tmp_path / "a.czi")[:, 0], np.stack([small, fine])) == 0


@pytest.mark.parametrize("loops", ["tpz", "ptz", "zpt"])
def test_nd2_positions_are_scenes(tmp_path, loops):
    stack = noise((3, 2, 4, 5, 7, 1), "u2")
    stored = stack.transpose(*("ptz".index(loop) for loop in loops), 3, 4, 5).copy()
    path = instruments.nd2(tmp_path / "a.nd2", stored, loops, ["GFP"])
    assert open_source(path).scenes.every == ("well 0", "well 1", "well 2")
    for position in range(3):
        found = pixels(path, scene=f"well {position}")
        assert gap(found, stack[position].reshape(1, 8, 5, 7)) == 0


def test_nd2_colour_in_padded_rows_without_a_pixel_size(tmp_path):
    path = instruments.nd2(tmp_path / "a.nd2", RGB[..., ::-1].copy(), "", ["camera"], mpp=None)
    source = open_source(path)
    assert source.meta.rgb and source.meta.mpp is None
    assert gap(pixels(source), planes(RGB)) == 0


def test_nd2_large_compressed_frames_are_streamed(tmp_path, monkeypatch):
    path = write_nd2(tmp_path / "a.nd2", compress=True, bits=12)
    assert open_source(path).meta.bits == 12 and gap(pixels(path), FLAT) == 0
    monkeypatch.setattr(nd2_reader, "BAND_BYTES", 1000)
    assert not open_source(path).levels and gap(pixels(path), FLAT) == 0


def test_nd2_that_was_stopped_or_passes_its_stated_depth(tmp_path):
    source = open_source(write_nd2(tmp_path / "a.nd2", written=4, bits=10))
    assert source.meta.bits is None and "2 of its 6 planes" in source.meta.warnings[0]
    found = pixels(source)
    assert gap(found[:, :4], FLAT[:, :4]) == 0 and not found[:, 4:].any()


def test_nd2_that_was_stopped_and_has_padded_rows(tmp_path):
    film = STACK[0, 0, ..., None].copy()
    found = pixels(instruments.nd2(tmp_path / "a.nd2", film, "t", ["GFP"], written=2))
    assert gap(found[0, :2], film[:2, ..., 0]) == 0 and not found[0, 2].any()


def test_lif_layouts_and_repeated_names(tmp_path):
    path = instruments.lif(
        tmp_path / "a.lif",
        instruments.lif_image("cell", STACK.swapaxes(1, 2).copy(), "tzcyx"),
        instruments.lif_image("cell", RGB[..., ::-1].copy(), "yxc", tags=(3, 2, 1), padding=3),
        instruments.lif_image("grey", RGB[..., 0].copy(), "yx", padding=1),
    )
    assert open_source(path).scenes.every == ("cell", "cell (2)", "grey")
    assert gap(pixels(path), FLAT) == 0
    assert open_source(path).meta.channel_colors == ("00FFFF", "00FFFF")
    assert open_source(path, scene=1).meta.rgb
    assert gap(pixels(path, scene="cell (2)"), planes(RGB)) == 0
    assert gap(pixels(path, scene="GREY"), planes(RGB[..., 0])) == 0


def test_lif_tiles_that_were_not_stitched_are_parts_of_one_scene(tmp_path):
    tiles = noise((2, 3, 5, 7))
    path = instruments.lif(tmp_path / "a.lif", instruments.lif_image("scan", tiles, "tmyx"))
    source = open_source(path)
    assert source.scenes.names == ("scan",) and "'scan#2'" in source.meta.warnings[0]
    assert open_source(path).scenes.every == ("scan#0", "scan#1", "scan#2")
    parts = [open_source(path, scene=f"scan#{part}") for part in range(3)]
    assert len({part.fingerprint for part in parts}) == 3 and not parts[0].meta.warnings
    assert gap(pixels(parts[2]), tiles[None, :, 2]) == 0
    with pytest.raises(InputError, match="#0 to #2"):
        open_source(path, scene="0#3")


def test_lif_that_was_stopped(tmp_path):
    name, xml, data = instruments.lif_image("a", STACK, "tczyx")
    source = open_source(instruments.lif(tmp_path / "a.lif", (name, xml, data[: len(data) // 2])))
    found = pixels(source)
    assert "never written" in source.meta.warnings[0]
    assert gap(found[:, :3], FLAT[:, :3]) == 0 and not found[:, 3:].any()


def test_imaris_in_lz4_keeps_the_levels_that_have_every_slice(tmp_path):
    import hdf5plugin

    levels = [STACK, STACK[..., ::2, ::2], STACK[..., ::2, ::4, ::4]]
    names = ["(name not specified)"] * 2
    source = open_source(instruments.imaris(tmp_path / "a.ims", levels, names, **hdf5plugin.LZ4()))
    assert len(source.levels) == 2 and gap(pixels(source, 1), FLAT[..., ::2, ::2]) == 0
    assert (source.meta.channel_names, source.meta.channel_colors) == ((), ("FF8000",) * 2)


def test_other_hdf5_is_refused(tmp_path):
    import h5py

    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["image"] = RGB
    with pytest.raises(InputError, match=r"a\.h5: an HDF5 file that is not Imaris"):
        open_source(tmp_path / "a.h5")


SAMPLES = ["czi", "fluorescence", "ims", "lif", "lsm", "micromanager", "nd2", "scn", "zarr-plate"]


@pytest.fixture(params=[*SAMPLES, "ome-companion", "ome-multifile"])
def samples(request, data, tmp_path):
    """Copies of one format's real files, each with what an independent reader gave."""
    shutil.copytree(
        data / "microscopes" / request.param,
        tmp_path / request.param,
        copy_function=shutil.copyfile,
    )
    for folder in (tmp_path, *tmp_path.rglob("*")):
        folder.chmod(0o700)
    for packed in tmp_path.rglob("*.gz"):
        packed.with_suffix("").write_bytes(gzip.decompress(packed.read_bytes()))
    known = instruments.expected(data).items()
    found = {tmp_path / k: facts for k, facts in known if k.startswith(f"{request.param}/")}
    assert found
    return found


def test_real_samples_through_info_and_convert(samples, tmp_path):
    for path, facts in samples.items():
        out = run("convert", path, tmp_path / f"{path.name}.out.zarr").path
        for image in (out, path):
            about = json.loads(CliRunner().invoke(cli, ["info", str(image), "--json"]).stdout)
            sizes = dict.fromkeys("tcz", 1) | dict(zip(about["axes"], about["shape"], strict=True))
            assert (sizes, about["dtype"]) == (facts["sizes"], facts["dtype"])
            assert about["channel_names"] == facts.get("channels", [])
            assert about["slice_um"] == pytest.approx(facts.get("z_um"))
            assert about["mpp"] == pytest.approx(facts.get("mpp", about["mpp"]))
        assert len(about["scenes"]) == facts["scenes"]
        values = pixels(out)
        if box := about["bounds"]:  # what was not scanned is white here, and black to OpenSlide
            values = values[..., box["y"] :, box["x"] :][..., : box["height"], : box["width"]]
        assert values.sum(dtype=float) == pytest.approx(facts["sum"], rel=1e-12)


def test_truncated_real_samples_are_refused(samples):
    for path, share in itertools.product(samples, (0.9, 0.6, 0.3)):
        file = path / ".zattrs" if path.is_dir() else path
        file.write_bytes(file.read_bytes()[: int(file.stat().st_size * share)])
        with pytest.raises(InputError, match=path.name):
            open_source(path)


def test_real_czi_scenes_are_what_its_library_composes(data):
    path = data / "microscopes/czi/S3_1Pos_2Mosaic_T1_Z1_CH1.czi"
    assert open_source(path).scenes.every == ("TR1", "P1", "TR2")
    with czi.open_czi(str(path)) as reference:
        for scene in range(3):
            assert gap(pixels(path, scene=scene), planes(reference.read(scene=scene))) == 0
