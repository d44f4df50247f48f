import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.running import assert_identical
from tilegraph.engine import Grid
from tilegraph.errors import TilegraphError
from tilegraph.io.formats.zarr.tile_array import TileArray
from tilegraph.io.image import Meta
from tilegraph.region import Region


@settings(max_examples=40)
@given(
    outer=st.tuples(st.integers(1, 3), st.sampled_from([1, 3, 5]), st.integers(1, 3)),
    plane=st.sampled_from([(1, 1), (70, 33), (100, 330), (290, 70)]),
    tile=st.sampled_from([(1, 64, 64), (2, 96, 96), (2, 320, 320), (1, 2048, 2048)]),
    dtype=st.sampled_from(["u1", "i2", "u4", "f4", "f8"]),
    layout=st.sampled_from(["0.4", "0.5", "scratch"]),
)
def test_zarr_reads_what_was_written(tmp_path_factory, outer, plane, tile, dtype, layout):
    frames, channels, slices = outer
    meta = Meta(*plane, np.dtype(dtype), channels, frames, slices)
    rng = np.random.default_rng(0)
    pixels = rng.integers(0, 200, (channels, *meta.shape)).astype(dtype)
    pixels[..., :64, :160] = 0
    stack = slices if slices > 1 else frames
    grid = Grid(meta.shape, (min(tile[0], stack), *tile[1:]), stack)
    array = TileArray(tmp_path_factory.mktemp("tiles"), meta.sizes, meta.dtype, grid.tile, layout)
    for index in range(len(grid)):
        region = grid.at(index).write
        array.write(region, pixels[:, *region.slices])
    array.commit(array.path)

    expected = pixels.reshape(channels, frames, slices, *plane).swapaxes(0, 1)
    assert_identical(zarr.open_array(array.path)[...], expected.reshape(*meta.sizes.values()))
    start = tuple(int(rng.integers(n)) for n in meta.shape)
    part = Region(start, meta.shape)
    assert_identical(array.read(part), pixels[:, *part.slices])


@pytest.mark.parametrize(("frames", "slices"), [(5, 1), (1, 5), (2, 3)])
@pytest.mark.parametrize("dtype", ["u1", "f4"])
def test_any_part_of_raw_tiles_reads_as_written(tmp_path, frames, slices, dtype):
    rng = np.random.default_rng(0)
    pixels = rng.integers(0, 200, (3, frames * slices, 70, 150)).astype(dtype)
    sizes = {"t": frames, "c": 3, "z": slices, "y": 70, "x": 150}
    if slices == 1:  # as an intermediate has it
        sizes |= {"t": 1, "z": frames}
    grid = Grid(pixels.shape[1:], (2, 64, 64), sizes["z"])
    array = TileArray(tmp_path, sizes, pixels.dtype, grid.tile, "raw")
    for region in grid:
        array.write(region, pixels[:, *region.slices])
    for _ in range(20):
        start = tuple(int(rng.integers(n)) for n in grid.shape)
        stop = tuple(int(rng.integers(a, n)) + 1 for a, n in zip(start, grid.shape, strict=True))
        assert_identical(array.read(Region(start, stop)), pixels[:, *Region(start, stop).slices])


@pytest.mark.parametrize("keep", [0, 10, -1])
def test_a_cut_raw_file_is_never_read_as_pixels(tmp_path, keep):
    sizes = {"t": 1, "c": 1, "z": 1, "y": 64, "x": 64}
    array = TileArray(tmp_path, sizes, np.dtype("u1"), (1, 64, 64), "raw")
    ((file, _),) = array.write(Region.of(array.shape), np.ones((1, 1, 64, 64), np.uint8))
    file.write_bytes(file.read_bytes()[:keep])
    with pytest.raises(TilegraphError, match="damaged"):
        array.read(Region((0, 0, 0), (1, 2, 2)))


@pytest.mark.parametrize("layout", ["0.4", "0.5"])
@pytest.mark.parametrize("keep", [0, 10, -1])
def test_a_cut_file_is_never_read_as_pixels(tmp_path, layout, keep):
    array = TileArray(tmp_path, {"y": 64, "x": 64}, np.dtype("u1"), (1, 64, 64), layout)
    whole = Region.of(array.shape)
    ((file, _),) = array.write(whole, np.ones((1, 1, 64, 64), np.uint8))
    file.write_bytes(file.read_bytes()[:keep])
    with pytest.raises(TilegraphError, match="damaged"):
        array.read(whole)


@pytest.mark.parametrize(("dtype", "shuffled"), [("u2", 1), ("f4", 1), ("u4", 0)])
def test_measured_values_are_shuffled_and_the_metadata_says_so(tmp_path, dtype, shuffled):
    array = TileArray(tmp_path, {"y": 64, "x": 64}, np.dtype(dtype), (1, 64, 64), "0.4")
    ((file, _),) = array.write(Region.of(array.shape), np.ones((1, *array.shape), dtype))
    array.commit(tmp_path)
    _, _, flags, item_size = file.read_bytes()[:4]  # of Blosc's header
    assert (flags & 1, item_size) == (shuffled, array.dtype.itemsize)
    assert zarr.open_array(tmp_path).compressors[0].shuffle == shuffled
