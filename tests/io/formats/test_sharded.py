import numpy as np
import pytest
import zarr
from zarr.codecs import BloscCodec, BytesCodec, ZstdCodec

from tilegraph.errors import InputError
from tilegraph.io.formats.open import open_source
from tilegraph.io.formats.zarr.sharded import ShardedArray, quickest
from tilegraph.region import Region


def stored(path, dtype="u2", **changes):
    settings = {"chunks": (1, 8, 16), "shards": (2, 16, 32), "compressors": BloscCodec()} | changes
    array = zarr.create_array(path, shape=(3, 50, 70), dtype=dtype, **settings)
    # Some chunks and some whole shards stay unwritten.
    array[:, 20:, 10:60] = np.random.default_rng(0).integers(0, 100, (3, 30, 50)).astype(dtype)
    return zarr.open_array(path, mode="r")


@pytest.mark.parametrize(
    ("changes", "quick"),
    [
        ({}, True),
        ({"dtype": "f4"}, True),
        ({"dtype": "u1"}, True),
        ({"dtype": "bool"}, True),
        ({"shards": None}, False),
        ({"fill_value": 7}, False),
        ({"compressors": ZstdCodec()}, False),
        ({"serializer": BytesCodec(endian="big")}, False),
        ({"chunk_key_encoding": {"name": "default", "separator": "."}}, False),
    ],
)
def test_it_reads_what_zarr_python_does(tmp_path, changes, quick):
    array = stored(tmp_path, **changes)
    ours = quickest(tmp_path, array)
    assert isinstance(ours, ShardedArray) == quick
    for key in (np.s_[:, :, :], np.s_[1:3, 15:49, 31:65]):
        np.testing.assert_array_equal(ours[key], array[key])


def test_a_damaged_shard_is_bad_input_and_is_left_alone(tmp_path):
    stored(tmp_path)
    shard = tmp_path / "c/0/1/0"
    shard.write_bytes(shard.read_bytes()[:-9])
    level = open_source(tmp_path, axes="zyx").levels[0]
    with pytest.raises(InputError, match="is damaged"):
        level.read(Region.of(level.shape))
    assert shard.exists()
