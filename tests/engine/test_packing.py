import numpy as np
import pytest

from tilegraph.engine.resume.packing import pack, pack_quickly, unpack


@pytest.mark.parametrize("count", [40, 400])  # too short to compress, and long enough
@pytest.mark.parametrize("packer", [pack, pack_quickly])
def test_packed_data_that_is_cut_or_altered_is_refused(packer, count):
    data = packer((np.arange(count), "text"))
    numbers, text = unpack(data)
    assert (numbers.tolist(), text) == (list(range(count)), "text")
    for place in range(len(data)):
        altered = bytearray(data)
        altered[place] ^= 0xFF
        for damaged in (data[:place], bytes(altered)):
            with pytest.raises(ValueError):
                unpack(damaged)


@pytest.mark.parametrize("text", [b"", b"1,2\n" * 500])
def test_bytes_come_back_and_are_checked(text):
    data = pack_quickly(text)
    assert unpack(data) == text
    with pytest.raises(ValueError):
        unpack(data[:-1])
