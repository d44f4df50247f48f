"""Files of several images, images of several files, and TIFFs that are not what they seem."""

import gzip

import numpy as np
import pytest
import tifffile

from tests.io.formats import instruments
from tests.io.formats.reading import gap, noise, pixels, planes
from tests.running import run
from tilegraph.errors import InputError
from tilegraph.io.formats.open import open_source
from tilegraph.io.image.scenes import Scenes

STACK = noise((3, 20, 30))


def test_names_are_unique_and_never_another_scenes_index():
    scenes = Scenes.choose("a", ["1", "x", "x", None, "x (2)"], "1")
    assert scenes.names == ("scene 1", "x", "x (2)", "3", "x (2) (2)") and scenes.chosen == 1


def test_each_ome_image_has_its_own_description_and_levels(tmp_path):
    path = tmp_path / "a.ome.tif"
    with tifffile.TiffWriter(path) as writer:
        for number, plane in enumerate(STACK):
            about = {"Name": f"field {number}", "PhysicalSizeX": number + 1}
            writer.write(plane, subifds=1, metadata=about)
            writer.write(plane[::2, ::2], subfiletype=1)
    assert open_source(path).scenes.every == ("field 0", "field 1", "field 2")
    source = open_source(path, scene="field 2")
    assert (source.meta.mpp, source.meta.warnings) == ((3, 3), ())
    assert gap(pixels(source), planes(STACK[2])) == 0
    assert gap(pixels(source, 1), planes(STACK[2, ::2, ::2])) == 0
    marks = [open_source(path, scene=scene).fingerprint for scene in (None, 0, 1, "field 1")]
    assert marks[0] == marks[1] != marks[2] == marks[3]
    result = run("convert", path, tmp_path / "out.zarr", scene=1)
    assert result.summary["scene"] == "field 1" and gap(pixels(result.path), planes(STACK[1])) == 0
    with pytest.raises(InputError, match=r"--scene 3: .*a\.ome\.tif has no .* 2 \(field 2\)"):
        open_source(path, scene=3)


def test_a_plain_image_has_one_scene():
    assert open_source(STACK, scene=0).scenes.names == ("0",)
    with pytest.raises(InputError, match="--scene 1: the numpy array has no such scene"):
        open_source(STACK, scene=1)


def test_every_field_of_a_plate_is_a_scene(tmp_path):
    fields = dict(zip(("A/1/0", "A/1/1", "B/3/f"), STACK, strict=True))
    path = instruments.plate(tmp_path / "p.zarr", fields)
    assert open_source(path).scenes.every == tuple(fields)
    assert open_source(path / "A/1").scenes.every == ("0", "1")
    assert "3 images" in open_source(path).meta.warnings[0]
    for name, plane in fields.items():
        assert gap(pixels(path, scene=name), planes(plane)) == 0
    (path / "B").rename(tmp_path / "B")
    with pytest.raises(InputError, match=r"p\.zarr: incomplete: its image B/3/0"):
        open_source(path, scene=2)


@pytest.mark.parametrize("described_in", ["each", "z0.ome.tif", "z1.ome.tif", "a.companion.ome"])
def test_any_member_of_an_ome_set_gives_the_whole(tmp_path, described_in):
    members = instruments.ome_set(tmp_path, STACK, described_in)
    for member in members:
        assert gap(pixels(member), STACK[None]) == 0
        assert sorted(open_source(member).members) == members
    assert len({open_source(member).fingerprint for member in members}) == 1
    last = members.pop()
    last.write_bytes(last.read_bytes()[:-100])
    for damage in (lambda: None, last.unlink):
        damage()
        for member in members:
            with pytest.raises(InputError, match=rf"{member.name}.*z2\.ome\.tif"):
                open_source(member)


def test_a_companion_file_over_plain_tiffs(tmp_path):
    companion, *members = instruments.ome_set(tmp_path, STACK, "a.companion.ome")
    for member, plane in zip(members, STACK, strict=True):
        tifffile.imwrite(member, plane)
    assert gap(pixels(companion), STACK[None]) == 0
    assert gap(pixels(members[1]), planes(STACK[1])) == 0


def test_lsm_channels_are_not_colour_and_positions_are_scenes(tmp_path):
    stack = noise((2, 2, 2, 3, 20, 30))
    path = instruments.lsm(tmp_path / "a.lsm", stack, ["Red", "Green", "Blue"])
    source = open_source(path, scene=1)
    meta = source.meta
    assert (meta.axes, meta.rgb, meta.channel_names) == ("tczyx", False, ("Red", "Green", "Blue"))
    assert (meta.mpp, meta.slice_um, meta.fps) == ((0.2, 0.2), 1, 0.5)
    assert meta.channel_colors == ("FF8000",) * 3 and len(source.scenes.names) == 2
    assert gap(pixels(source), stack[1].reshape(4, 3, 20, 30).swapaxes(0, 1)) == 0


@pytest.mark.parametrize("samples", [1, 3])
def test_every_frame_of_a_micro_manager_stack_in_grey_or_colour(tmp_path, samples):
    stack = noise((2, 3, 10, 12, samples))
    for path in instruments.micro_manager(tmp_path, stack):
        assert "Micro-Manager" in open_source(path).reader
        for position, film in enumerate(stack):
            assert gap(pixels(path, scene=position), np.moveaxis(film, -1, 0)) == 0


def test_real_micro_manager_positions(data, tmp_path):
    for packed in (data / "microscopes/micromanager").iterdir():
        (tmp_path / packed.stem).write_bytes(gzip.decompress(packed.read_bytes()))
    members = sorted(tmp_path.iterdir())
    source = open_source(members[2])
    assert sorted(source.members) == members and len(source.scenes.names) == 4
    for name in source.scenes.names:
        (own,) = tmp_path.glob(f"*{name}.ome.tif")
        with tifffile.TiffFile(own) as tiff:  # in the order of acquisition: t, c, z
            stored = np.stack([page.asarray() for page in tiff.pages]).reshape(2, 2, 2, 64, 64)
        assert gap(pixels(members[3], scene=name), stored.swapaxes(0, 1).reshape(2, 4, 64, 64)) == 0
    members[3].write_bytes(members[3].read_bytes()[:10_520_000])
    for damage in (lambda: None, members[3].unlink):
        damage()
        with pytest.raises(InputError, match=members[3].name):
            open_source(members[0])
    members[1].unlink()
    members[2].unlink()
    alone = open_source(members[0]).meta
    assert alone.axes == "tczyx" and "only this file" in alone.warnings[0]


@pytest.mark.parametrize(
    ("name", "advice"), [("a.vsi", "bioformats2raw"), ("a.NEF", "dcraw"), ("a.ims", "Imaris 3")]
)
def test_a_preview_is_not_taken_for_the_image(tmp_path, name, advice):
    tifffile.imwrite(tmp_path / name, STACK[0])
    with pytest.raises(InputError, match=f"{name}: .*{advice}"):
        open_source(tmp_path / name)


def test_a_dng_that_shows_only_its_preview(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK[0], extratags=[(50706, "B", 4, (1, 4, 0, 0), False)])
    with pytest.raises(InputError, match="raw file"):
        open_source(tmp_path / "a.tif")


def test_imagej_slice_labels_name_the_channels(tmp_path):
    path, names = tmp_path / "a.tif", ("DAPI", "CD3", "CD8")

    def saved(image, stored, labels, **options):
        tifffile.imwrite(path, image, imagej=True, metadata={"axes": stored, "Labels": labels})
        return open_source(path, **options).meta

    labels = [f"{name}\nexposure 20 ms" for name in names]
    assert saved(STACK, "CYX", labels).channel_names == names
    assert saved(STACK, "ZYX", labels, axes="cyx").channel_names == names
    assert "give --axes cyx" in saved(STACK, "ZYX", labels).warnings[0]
    assert saved(STACK[0], "YX", ["DAPI"]).channel_names == ("DAPI",)
    numbered = saved(STACK, "ZYX", ["z_1.tif", "z_2.tif", "z_3.tif"])
    assert (numbered.channel_names, numbered.warnings) == ((), ())
