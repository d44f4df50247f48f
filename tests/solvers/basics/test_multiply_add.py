"""A processor without FMA must give the bits of one that has it."""

import os
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest

SCRIPT = """
import sys
import numba
import numpy as np
from tilegraph.solvers.basics.lanes import load, plus_square, store

@numba.njit
def squares_added(starts, values):
    for at in range(0, len(starts), 8):
        store(starts, at, plus_square(load(starts, at, 8), load(values, at, 8)))
    return starts

np.save(sys.argv[1], squares_added(*np.load(sys.argv[1])))
"""


def rounded_once(start, value):
    exact = Fraction(float(start)) + Fraction(float(value)) ** 2
    near = np.float32(float(exact))
    choices = near, np.nextafter(near, -np.inf), np.nextafter(near, np.inf)
    return min(choices, key=lambda choice: abs(Fraction(float(choice)) - exact))


@pytest.mark.parametrize("processor", [{}, {"NUMBA_CPU_NAME": "generic"}], ids=["own", "generic"])
def test_the_sum_is_rounded_once(tmp_path, processor):
    starts, values = np.random.default_rng(0).normal(size=(2, 800)).astype(np.float32)
    # These squares lie half way between two floats, and a tiny addend must tip them. In plain
    # float64 it would be lost.
    values[:8] = 1 + np.arange(1, 17, 2) * 2.0**-12
    starts[:8] = 2.0**-80 * np.array([1, -1] * 4)
    expected = np.array(list(map(rounded_once, starts, values)))
    assert (expected != starts + values * values).any()
    assert (expected != np.float32(starts + np.float64(values) ** 2)).any()

    np.save(file := tmp_path / "numbers.npy", [starts, values])
    subprocess.run([sys.executable, "-c", SCRIPT, file], env=os.environ | processor, check=True)
    np.testing.assert_array_equal(np.load(file), expected)
