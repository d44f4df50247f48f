"""A program written against a release keeps working."""

import csv
import json
from pathlib import Path

import pytest

from tests.compatibility import surface
from tests.running import run
from tilegraph.steps import load_step

RELEASE = Path(__file__).with_name("0.1.0")
RELEASED = json.loads((RELEASE / "interface.json").read_text())


def test_commands_keep_their_arguments_and_flags():
    today = surface.commands()
    for name, old in RELEASED["commands"].items():
        assert today[name]["arguments"] == old["arguments"], name
        assert set(old["flags"]) <= set(today[name]["flags"]), name
        assert set(today[name]["required"]) <= set(old["required"]), name


def test_steps_keep_their_keys_and_require_no_new_one():
    today = surface.recipe_keys()
    for step, keys in RELEASED["recipe_keys"].items():
        for key, old in keys.items():
            assert set(old["choices"]) <= set(today[step][key]["choices"]), (step, key)
        for key, field in today[step].items():
            if field["default"] == "required":
                assert keys[key]["default"] == "required", (step, key)


def test_a_step_remembers_each_default_that_has_changed():
    today = json.loads(json.dumps(surface.recipe_keys()))
    for step, keys in RELEASED["recipe_keys"].items():
        remembered = load_step(step).params.earlier_defaults.get(RELEASE.name, {})
        for key, old in keys.items():
            assert remembered.get(key, today[step][key]["default"]) == old["default"], (step, key)


def test_functions_and_classes_take_the_calls_that_they_took():
    today = surface.signatures()
    for name, old in RELEASED["signatures"].items():
        assert name in today
        if old is None:
            continue
        new = today[name]
        positional = [p[0] for p in old if p[1].startswith("POSITIONAL")]
        assert [p[0] for p in new if p[1].startswith("POSITIONAL")][: len(positional)] == positional
        assert {p[0] for p in old} <= {p[0] for p in new}, name
        assert _required(new) <= _required(old), name


def _required(parameters):
    return {name for name, kind, optional in parameters if not optional and "VAR" not in kind}


@pytest.mark.parametrize(
    ("image", "table"),
    [("ihc.png", "segmented/nuclei.csv"), ("slides/he.png", "batch/*/nuclei.csv")],
)
def test_segment_keeps_its_columns_in_their_places_and_its_figures(tmp_path, image, table):
    out = run("slide", RELEASE / "inputs" / image, tmp_path / "out", mpp=0.5).path
    old = RELEASED["columns"][table]
    with (out / "nuclei.csv").open(encoding="utf-8-sig") as file:
        assert next(csv.reader(file))[: len(old)] == old
    assert set(RELEASED["summary_keys"]) <= set(json.loads((out / "summary.json").read_text()))


def test_the_guide_to_adding_a_step_runs_as_it_was_released(tmp_path):
    import numpy as np

    from tilegraph.engine import Engine
    from tilegraph.engine.sizing import Needs
    from tilegraph.engine.sweep import Runner
    from tilegraph.io.image import Image, Meta
    from tilegraph.io.raster import ArrayRaster
    from tilegraph.steps.base import Params, Step
    from tilegraph.steps.context import Context

    step = Step(
        Params,
        lambda context, params: context.filter(lambda tile, block: block + 1, (0, 1, 1)),
        lambda meta, params: Needs((0, 1, 1), memory=12, output=1),
    )
    pixels = np.full((1, 1, 150, 130), 7, np.uint8)
    image = Image(Meta(150, 130, pixels.dtype), (ArrayRaster(pixels),))
    engine = Engine(Runner(work=tmp_path), tile=(1, 64, 64))
    assert (step.run(Context(engine, image), Params()).levels[0].read_all() == 8).all()
