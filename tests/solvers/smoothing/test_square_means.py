"""Non-local means whose weights are shared by 2 x 2 pixels."""

import numpy as np
import pytest
from scipy import ndimage

from tilegraph.graphs.lattice import window_offsets
from tilegraph.graphs.patches import PatchWeights
from tilegraph.region import Region
from tilegraph.solvers.smoothing.nonlocal_means import square_halo, square_means

OWN = 0.2


def window(radius):
    offsets = window_offsets(radius)
    return PatchWeights(offsets, 5, 0.9, 1.5, np.linspace(1, 0.5, len(offsets)))


def noise(shape):
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def whole_means(block, weights):
    bounds = Region.of(block.shape[1:])
    return square_means(block, weights, OWN, held=bounds, write=bounds)


def plain_means(block, weights):
    """The definition, in float64."""
    _, depth, height, width = block.shape
    pads = [(0, 0), (0, 0), (12, 12 + height % 2), (12, 12 + width % 2)]
    f = np.pad(np.float64(block), pads, "symmetric")
    f = np.concatenate([f, np.ones_like(f[:1])])  # which adds up the weights
    sums = OWN * f
    tent = np.outer([1, 2, 1], [1, 2, 1])[None] / 16
    for (step, y, x), prior in zip(weights.offsets, weights.priors, strict=True):
        near, far = f[:, : depth - step], np.roll(f[:, step:], (-y, -x), (2, 3))
        squared = ((near - far)[:-1] ** 2).mean(0)
        squares = squared.reshape(len(squared), -1, 2, f.shape[3] // 2, 2).mean((2, 4))
        distance = ndimage.uniform_filter(squares, (1, 3, 3))
        verdict = (1 - np.clip((distance - weights.bias) / weights.scale**2, 0, 24) / 64) ** 64
        weight = prior * ndimage.convolve(verdict, tent).repeat(2, 1).repeat(2, 2)
        sums[:, : depth - step] += weight * far
        sums[:, step:] += np.roll(weight * near, (y, x), (2, 3))
    return (sums[:-1] / sums[-1])[..., 12 : 12 + height, 12 : 12 + width]


@pytest.mark.parametrize(
    ("shape", "radius"),
    [((1, 4, 201, 20), (2, 2, 2)), ((3, 3, 14, 331), (1, 3, 3)), ((2, 2, 12, 13), (1, 1, 1))],
)
def test_it_follows_its_definition(shape, radius):
    block, weights = noise(shape), window(radius)
    np.testing.assert_allclose(whole_means(block, weights), plain_means(block, weights), atol=2e-5)


@pytest.mark.parametrize("radius", [(2, 2, 2), (1, 3, 3)])
@pytest.mark.parametrize("size", [(2, 13, 17), (3, 16, 32)])
def test_a_part_with_its_halo_has_the_bits_of_the_whole(radius, size):
    block, weights = noise((2, 7, 45, 61)), window(radius)
    bounds = Region.of(block.shape[1:])
    expected = whole_means(block, weights)
    for write in bounds.pieces(size):
        held = write.grown(square_halo(weights)) & bounds
        part = square_means(block[:, *held.slices], weights, OWN, held=held, write=write)
        np.testing.assert_array_equal(part, expected[:, *write.slices])


@pytest.mark.parametrize("shape", [(1, 2, 1, 1), (3, 1, 2, 7), (1, 3, 5, 1)])
def test_a_tiny_even_block_stays_as_it_is(shape):
    block = np.full(shape, 3, np.float32)
    np.testing.assert_allclose(whole_means(block, window((2, 2, 2))), block, rtol=1e-6)
