import numpy as np
import pytest

from tests.running import assert_identical, pixels, run, tiled
from tilegraph import InputError
from tilegraph.workflow.recipe import load_recipe, shipped_recipes

CHAIN = """version = 1
[smooth]
use = "denoise"
method = "local"
sigma = 20

[kmeans]
classes = 3
"""


@pytest.fixture
def recipe(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "mine.toml").write_bytes(text.encode(encoding))
        return tmp_path / "mine.toml"

    return write


@pytest.mark.parametrize("name", shipped_recipes())
def test_shipped_recipes_load_by_name(name):
    assert load_recipe(name).stages


def test_a_chain_equals_its_steps_in_turn(recipe, tmp_path):
    image = np.random.default_rng(0).integers(0, 256, (90, 100), dtype=np.uint8)
    smooth = run("denoise", image, tmp_path / "smooth.zarr", method="local", sigma=20)
    chained = run(recipe(CHAIN), image, tmp_path / "chain.zarr")
    assert_identical(pixels(chained.path), tiled("kmeans", smooth.path, classes=3))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CHAIN.replace("sigma", "sigam"), r"mine.toml: \[smooth\] sigam: .*did you mean 'sigma'"),
        (CHAIN.replace("[kmeans]", "[kmean]"), "unknown step 'kmean'; did you mean 'kmeans'"),
        (CHAIN.replace("= 3", "= 0"), r"\[kmeans\] classes: should be at least 2 .*, not 0"),
        (CHAIN.replace("version = 1", "verison = 1"), "unknown key 'verison'"),
        (CHAIN.replace("version = 1", "version = 2"), "reads version 1"),
        (CHAIN.replace('"local"', "local"), "not valid TOML.*line 4"),
        ("", "has no steps"),
    ],
)
def test_a_faulty_recipe_is_named_before_any_work(recipe, tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        run(recipe(text), np.zeros((8, 8), np.uint8), tmp_path / "out.zarr")
    assert not (tmp_path / "out.zarr").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_recipes_load_as_windows_saves_them(recipe, encoding):
    path = recipe(f"# Débruitage\n{CHAIN}".replace("\n", "\r\n"), encoding)
    assert load_recipe(path).stages[1].params.classes == 3


def test_settings_reach_their_step(recipe):
    loaded = load_recipe(recipe(CHAIN), {"smooth.sigma": "7", "classes": 5})
    assert (loaded.stages[0].params.sigma, loaded.stages[1].params.classes) == (7, 5)
    with pytest.raises(InputError, match="no step 'smoth'; did you mean 'smooth'"):
        load_recipe(recipe(CHAIN), {"smoth.sigma": 7})


def test_a_path_in_a_recipe_starts_from_its_folder(recipe, tmp_path):
    (stage,) = load_recipe(recipe('[tissue]\nmask = "masks/a.png"')).stages
    assert stage.params.mask.path == tmp_path / "masks" / "a.png"
