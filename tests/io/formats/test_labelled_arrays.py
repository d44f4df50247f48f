"""Inputs from Python that know their own axes: xarray's, and those that `tg.open` returns."""

import dask.array
import nd2
import numpy as np
import pytest
import tifffile
import xarray as xr

import tilegraph as tg
from tests.io.formats import instruments
from tests.io.formats.reading import gap, noise, pixels
from tests.running import run
from tilegraph.io.formats.open import open_source

STACK = noise((2, 3, 4, 10, 12))


def test_as_bioio_gives_it():
    coords = {
        "T": np.array([0, 500], "m8[ms]"),
        "C": ["DAPI", "GFP", "RFP"],
        "Z": np.arange(4) * 2.0,
        "Y": np.arange(10) * 0.3,
        "X": np.arange(12) * 0.2,
    }
    array = xr.DataArray(dask.array.from_array(STACK, 5), coords, list("TCZYX"))
    for given in (array, array.compute().transpose("X", "Z", "T", "Y", "C")):
        source = open_source(given)
        meta = source.meta
        assert (meta.mpp, meta.slice_um, meta.fps, meta.warnings) == ((0.3, 0.2), 2, 2, ())
        assert (meta.channel_names, meta.rgb) == (("DAPI", "GFP", "RFP"), False)
        assert gap(pixels(source), STACK.swapaxes(0, 1).reshape(3, 8, 10, 12)) == 0
    finer = array.assign_coords(X=np.arange(12) * 0.1)
    assert open_source(finer).fingerprint != open_source(array).fingerprint


@pytest.mark.parametrize(
    ("x", "units", "mpp"),
    [
        (np.arange(12) * 250, "nm", 0.25),
        (np.arange(12) * -2.5e-7, None, 0.25),
        (np.arange(12) * 1.0, None, 1),
        (np.arange(12), None, None),
        (np.arange(12) + 0.5, None, None),
        (np.arange(12) * 2.0, "pixel", None),
        (np.arange(12.0) ** 2, "um", None),
    ],
)
def test_which_coordinates_are_a_pixel_size(x, units, mpp):
    array = xr.DataArray(STACK[0, 0, 0], {"x": ("x", x, {"units": units})}, ("y", "x"))
    assert tg.open(array).mpp == mpp


def test_colour_and_dimensions_without_a_meaning():
    planes = STACK[0, :, 0]
    assert open_source(xr.DataArray(planes, {"c": list("rgb")}, list("cyx"))).meta.rgb
    assert open_source(xr.DataArray(planes, dims=list("SYX"))).meta.rgb
    assert tg.open(xr.DataArray(planes, dims=list("zyx"))).axes == "zyx"
    assert "--axes" in open_source(xr.DataArray(planes)).meta.warnings[0]
    assert tg.open(xr.DataArray(planes, dims=list("zyx")), axes="tyx").axes == "tyx"


def test_colour_that_is_labelled_blue_first():
    planes = STACK[0, :, 0]
    source = open_source(xr.DataArray(planes[::-1], {"S": list("BGR")}, list("SYX")))
    assert source.meta.rgb and gap(pixels(source)[:, 0], planes) == 0


@pytest.mark.parametrize("mpp", [0.25, 1.0, None])
def test_the_array_of_an_nd2_file_is_read_as_the_file_is(tmp_path, mpp):
    path = instruments.nd2(tmp_path / "a.nd2", noise((4, 10, 12, 3)), "t", ["camera"], mpp=mpp)
    array = nd2.imread(path, xarray=True)
    array = array.assign_coords(T=np.arange(4) * 500.0)  # nd2 gives measured times, in ms
    file = open_source(path)
    for given in array, array.isel(S=[2, 1, 0]):
        source = open_source(given)
        assert (source.meta.fps, source.meta.mpp, source.meta.rgb) == (2, file.meta.mpp, True)
        assert gap(pixels(source), pixels(file)) == 0


def test_a_run_on_an_opened_image_is_a_run_on_its_file(tmp_path):
    path = tmp_path / "a.ome.tif"
    about = {"axes": "TYX", "PhysicalSizeX": 0.4, "PhysicalSizeY": 0.4}
    with tifffile.TiffWriter(path) as writer:
        for frames in STACK[:, :, 0]:
            writer.write(frames, photometric="minisblack", metadata=about)
    out = run("convert", tg.open(path, scene=1), tmp_path / "out.zarr").path
    assert (tg.open(out).axes, tg.open(out).mpp) == ("tyx", 0.4)
    assert gap(pixels(out), STACK[None, 1, :, 0]) == 0
    assert run("convert", path, out, scene=1).unchanged
    with pytest.raises(tg.InputError, match="input"):
        run("convert", tg.open(out), out, overwrite=True)
    told = run("convert", tg.open(STACK[0, 0], axes="tyx"), tmp_path / "told.zarr").path
    assert tg.open(told).axes == "tyx"
