"""The fused kernel gives the bits of a plain sum over the stored graph, as release 0.1.0 took it."""

import numpy as np
import pytest

from tilegraph.graphs.lattice import window_offsets
from tilegraph.graphs.patches import PatchWeights, sampled_offsets
from tilegraph.region import Region
from tilegraph.solvers.smoothing.nonlocal_means import nonlocal_means

OWN = np.float32(0.3)


def plain_means(block, weights, known):
    graph = weights.graph(block, known)
    values = np.concatenate([block, known[None]], dtype=np.float32)
    sums = OWN * values
    # Within a pixel's sum, edges come in the order of the planes that they leave.
    steps = graph.offsets[:, 0]
    arriving = [
        (k, False) for step in range(steps.max(), 0, -1) for k in np.flatnonzero(steps == step)
    ]
    for k, leaves in arriving + [(k, True) for k in range(len(steps))]:
        u, v = graph.overlap(k)
        ahead, behind = np.zeros((2, *values.shape), np.float32)
        ahead[:, *u] = graph.weights[k][u] * values[:, *v]
        behind[:, *v] = graph.weights[k][u] * values[:, *u]
        if steps[k]:
            sums += ahead if leaves else behind
        else:
            sums = sums + (ahead + behind) if len(block) == 3 else sums + ahead + behind
    return np.divide(sums[:-1], sums[-1], out=block.copy(), where=sums[-1] > 0)


@pytest.mark.parametrize(
    ("shape", "offsets", "patch"),
    [
        ((3, 1, 200, 30), window_offsets((0, 5, 5)), 3),
        ((3, 6, 14, 300), window_offsets((2, 3, 3)), 5),
        ((1, 4, 20, 290), window_offsets((1, 2, 2)), 5),
        ((2, 2, 3, 2), window_offsets((2, 1, 1)), 3),
        ((4, 1, 30, 270), sampled_offsets((0, 20, 20)), 3),
        ((3, 2, 25, 70), sampled_offsets((1, 2, 2)), 9),
    ],
    ids=["tall", "film", "grey", "tiny", "wide window", "wide patch"],
)
@pytest.mark.parametrize("gaps", [False, True])
def test_any_part_has_the_bits_of_the_plain_sum(shape, offsets, patch, gaps):
    rng = np.random.default_rng(0)
    block = rng.standard_normal(shape, np.float32)
    known = rng.random(shape[1:]) >= 0.02 * gaps
    weights = PatchWeights(offsets, patch, 0.7, 1.5, rng.uniform(0.5, 1, len(offsets)))
    expected = plain_means(block, weights, known)
    size = np.array(shape[1:])
    for start, stop in [(0 * size, size), (size // 2, size - size // 3)]:
        part = Region(tuple(start.tolist()), tuple(stop.tolist()))
        actual = nonlocal_means(block, weights, OWN, part, known if gaps else None)
        np.testing.assert_array_equal(actual, expected[:, *part.slices])


def test_a_cone_is_a_disc_in_each_plane_and_keeps_its_priors():
    offsets = window_offsets((2, 3, 3))
    cone = PatchWeights(offsets, 5, 1, prior=np.arange(len(offsets))).in_cone(8)
    assert np.bincount(cone.offsets[:, 0]).tolist() == [12, 29, 37]
    np.testing.assert_array_equal(offsets[cone.priors.astype(int)], cone.offsets)
