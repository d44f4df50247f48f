"""The pieces of a mask, and the windows that are spread over it."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import ndimage

from tests.running import engine_on
from tilegraph.engine.sample import spread
from tilegraph.io.image.raster import ArrayRaster
from tilegraph.steps.histology.pieces import find_pieces
from tilegraph.steps.histology.windows import _spread_over

MASK = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(100, 130)), 2) > 0.05


@pytest.mark.parametrize("tile", [16, 256])
def test_pieces_have_their_areas_at_full_resolution_and_crumbs_are_dropped(tmp_path, tile):
    shape = 1, 4 * 100 - 3, 4 * 130 - 1  # the last row and column stand for fewer pixels
    mask = ArrayRaster(MASK[None, None].astype(np.uint8))
    engine = engine_on(tmp_path, tile=(1, tile, tile))
    pieces = find_pieces(engine, "pieces", mask, 2, shape, least=20)
    labels, _ = ndimage.label(MASK)
    kept = MASK & (np.bincount(labels.ravel()) >= 20)[labels]
    ids, _ = ndimage.label(kept)
    assert 0 < kept.sum() < MASK.sum()
    assert_array_equal(pieces.mask.read_all()[0, 0], kept)
    assert_array_equal(pieces.ids.read_all()[0, 0], ids)
    full = ids.repeat(4, 0).repeat(4, 1)[: shape[1], : shape[2]]
    assert pieces.areas == np.bincount(full.ravel())[1:].tolist()


@pytest.mark.parametrize("spans", [0, 3, 200])
def test_numbers_are_spread_over_spans_that_overlap_as_over_their_union(spans):
    chance = np.random.default_rng(spans)
    starts = chance.integers(0, 1000, spans)
    stops = starts + chance.integers(1, 12, spans)
    union = sorted({n for pair in zip(starts, stops, strict=True) for n in range(*pair)})
    expected = [union[rank] for rank in spread(len(union), 50)]
    assert _spread_over(np.stack([starts, stops]), 50).tolist() == expected
