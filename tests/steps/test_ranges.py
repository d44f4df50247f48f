"""Every number that a user can give has a range, in every step, option and profile."""

import math
from typing import get_args

import numpy as np
import pytest
from pydantic import ByteSize

from tests.running import assert_identical, pixels, run, whole
from tilegraph import InputError
from tilegraph.engine.cluster.profile import Profile
from tilegraph.steps import STEPS, load_step
from tilegraph.workflow.checking import checked, flag
from tilegraph.workflow.options import Options

MODELS = {name: load_step(name).params for name in STEPS} | {"options": Options, "profile": Profile}


def types_in(annotation):
    yield annotation
    for inner in get_args(annotation):
        yield from types_in(inner)


NUMBERS = [
    (name, key)
    for name, model in MODELS.items()
    for key, field in model.model_fields.items()
    if any(kind in (int, float, ByteSize) for kind in types_in(field.annotation))
]


def test_the_walk_finds_numbers_of_every_kind():
    found = {
        ("denoise", "sigma"),
        ("denoise", "patch"),
        ("options", "memory"),
        ("profile", "cores"),
    }
    assert found <= set(NUMBERS)


@pytest.mark.parametrize(("name", "key"), NUMBERS)
def test_every_number_has_a_range(name, key):
    for value in (1e300, -1e300, 1e-300, "1e300", 10**40, -(10**40), 10**5000, math.nan, -math.inf):
        with pytest.raises(InputError, match=f"(?m)^{flag(key)}: .{{5,200}}$"):
            checked(MODELS[name], {key: value}, flag)


@pytest.mark.parametrize(
    ("name", "key", "words"),
    [
        ("denoise", "sigma", "1e30"),
        ("distance", "contrast", "at least 0 and at most 1,000,000,000"),
    ],
)
def test_the_error_names_the_range(name, key, words):
    with pytest.raises(InputError, match=f"{flag(key)}: .*{words}"):
        checked(MODELS[name], {key: "1e300"}, flag)


def test_a_huge_tile_is_cut_down_to_the_image(tmp_path):
    image = np.random.default_rng(0).integers(0, 256, (30, 41, 3), dtype=np.uint8)
    plan = run("convert", image, tmp_path / "out.zarr", tile=10_000_000, dry_run=True).summary
    assert plan["steps"][0]["tile"] == [1, 2048, 2048]
    result = run("convert", image, tmp_path / "out.zarr", tile=10_000_000)
    assert_identical(pixels(result.path), whole("convert", image))
