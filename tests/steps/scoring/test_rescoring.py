import shutil

import pytest
import shapely
import tifffile

import tilegraph as tg
from tests.running import files_of
from tests.steps.histology.slides import slide
from tests.steps.scoring.scored import segment, write_regions
from tests.workflow.output.test_outputs import FailingPool
from tilegraph.engine.resume.pool import InlinePool
from tilegraph.workflow.output import provenance

LEFT, RIGHT = shapely.box(60, 70, 170, 240), shapely.box(170, 70, 260, 240)


class Watching(InlinePool):
    def __init__(self):
        self.passes = []

    def run(self, name, *arguments):
        self.passes.append(name)
        return super().run(name, *arguments)

    @property
    def searched(self):
        return any(name.startswith("nuclei/") for name in self.passes)


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    tifffile.imwrite(folder / "slide.tif", slide("ihc"))
    regions = write_regions(folder / "a.geojson", (LEFT, "a", "Tumor"), (RIGHT, "b", "Tumor"))
    settings = {"regions": regions, "outlines": True, "tile": 128, "hotspot_nuclei": 9}
    segment(folder / "slide.tif", folder / "out", **settings)
    return folder, settings


@pytest.fixture
def again(first, tmp_path):
    """Run over a copy of the first output; holds it to a fresh run, and says if it searched."""
    folder, settings = first
    out = shutil.copytree(folder / "out", tmp_path / "out")

    def run(image=folder / "slide.tif", **changes):
        pool = Watching()
        result = segment(image, out, overwrite=True, pool=pool, **settings | changes)
        fresh = segment(image, tmp_path / "fresh", overwrite=True, **settings | changes)
        assert files_of(out) == files_of(fresh.path)
        untimed = {"timings": None}
        assert [*(result.summary | untimed).items()] == [*(fresh.summary | untimed).items()]
        return pool.searched

    return run


@pytest.mark.parametrize(
    "changes",
    [
        {"dab": "0.3,0.5,0.66"},
        {"compartment": "ring", "nuclear_dab": True, "tile": 64, "outlines": False},
    ],
)
def test_other_scoring_does_not_find_the_nuclei_again(again, changes):
    assert not again(**changes)


def test_nor_do_other_names_and_classes(again, tmp_path):
    renamed = write_regions(tmp_path / "b.geojson", (RIGHT, "é", "Stroma"), (LEFT, "c", "Other"))
    assert not again(regions=renamed)


@pytest.mark.parametrize("changes", [{}, {"ring_um": 2}, {"area_um2": 9}, {"regions": None}])
def test_the_same_command_or_other_measuring_starts_anew(again, changes):
    assert again(**changes)


def test_so_does_a_region_that_is_now_ignored(again, tmp_path):
    ignored = write_regions(tmp_path / "b.geojson", (LEFT, "a", "Tumor"), (RIGHT, "b", "Ignore*"))
    assert again(regions=ignored)


def test_so_does_another_input_or_release(again, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(provenance, "__version__", "9.0.0")
        assert again(dab=0.3)
    assert again(image=slide("ihc", strength=1.1), dab=0.4)


@pytest.mark.parametrize("harm", ["swap", "cut", "lose", "strip", "manifest"])
def test_changed_nuclei_are_never_taken_up(again, tmp_path, harm):
    out = tmp_path / "out"
    shard = out / "nuclei.ome.zarr/0/c/1/1"
    if harm == "swap":
        shutil.copy(shard.with_name("0"), shard)
    elif harm == "lose":
        shard.unlink()
    else:
        stored = {"strip": "strip-0", "manifest": "manifest.json"}
        file = shard if harm == "cut" else out / ".measurements" / stored[harm]
        file.write_bytes(file.read_bytes()[:-9])
    assert again(dab=0.3)


def test_an_interrupted_rescoring_resumes_and_leaves_the_old_output_until_then(
    first, again, tmp_path
):
    folder, settings = first
    counted = shutil.copytree(folder / "out", tmp_path / "counted")
    tiles = segment(folder / "slide.tif", counted, overwrite=True, dab=0.3, **settings).tiles
    pool = FailingPool(tiles["computed"] - 12)
    with pytest.raises(tg.TilegraphError):
        segment(
            folder / "slide.tif", tmp_path / "out", overwrite=True, dab=0.3, pool=pool, **settings
        )
    assert files_of(folder / "out").items() <= files_of(tmp_path / "out").items()
    assert not again(dab=0.3)


def test_the_warnings_of_the_search_are_given_again(tmp_path):
    first = segment(slide("ihc"), tmp_path / "out", mpp=4)
    pool = Watching()
    second = segment(slide("ihc"), tmp_path / "out", mpp=4, dab=0.3, overwrite=True, pool=pool)
    assert not pool.searched
    assert second.summary["warnings"] == first.summary["warnings"] != []
    assert second.summary["nuclei"] is None


def test_an_output_that_lost_its_summary_is_still_ours_to_replace(again, tmp_path):
    (tmp_path / "out/summary.json").unlink()
    assert again(dab=0.3)
