import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from skimage import data, io

ROOT = Path(__file__).parents[1]
SHIPPED = ("pyproject.toml", "README.md", "tilegraph", "pipelines", "cluster")


def call(*line, **keywords):
    done = subprocess.run([*map(str, line)], capture_output=True, text=True, **keywords)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def place(tmp_path_factory):
    """A folder outside the checkout, with a copy of the source."""
    place = tmp_path_factory.mktemp("install")
    (place / "source").mkdir()
    for name in SHIPPED:
        if (ROOT / name).is_dir():
            ignore = shutil.ignore_patterns("__pycache__")
            shutil.copytree(ROOT / name, place / "source" / name, ignore=ignore)
        else:
            shutil.copy(ROOT / name, place / "source")
    io.imsave(place / "slide.png", data.immunohistochemistry())
    return place


def wheel(source):
    call(sys.executable, "-m", "build", "--wheel", "--no-isolation", cwd=source)
    return next(source.glob("dist/*.whl"))


def git_url(source):
    if not shutil.which("git"):
        pytest.skip("needs git")
    git = ("git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.org")
    for step in (["init"], ["add", *SHIPPED], ["commit", "--no-gpg-sign", "-m", "Source"]):
        call(*git, *step)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("package", [wheel, git_url])
def test_an_install_runs_the_demo_and_a_shipped_recipe(place, package):
    site, out = place / "site", place / package.__name__
    shutil.rmtree(site, ignore_errors=True)
    offline = ("--no-index", "--no-deps", "--no-build-isolation")
    call(sys.executable, "-m", "pip", "install", *offline, "-t", site, package(place / "source"))
    for file in site.rglob("*.py"):
        os.utime(file, (1e9, 1e9))  # so that the second install reuses the compiled kernels
    env = os.environ | {"PYTHONPATH": str(site), "NUMBA_CACHE_DIR": str(place / "kernels")}
    there = {"cwd": place, "env": env}
    found = call(sys.executable, "-c", "import tilegraph; print(tilegraph.__file__)", **there)
    assert found.startswith(str(site))

    tilegraph = site / "bin" / "tilegraph"
    assert str(out / "demo" / "report.html") in call(tilegraph, "demo", out / "demo", **there)
    summary = json.loads((out / "demo" / "summary.json").read_text())
    assert 0.25 < summary["tissue_fraction"] < 0.35  # the pieces cover 0.30 of the glass
    assert summary["nuclei"] > 500
    line = ("run", "slide", "slide.png", out / "run", "--mpp", "0.5", "--json")
    assert json.loads(call(tilegraph, *line, **there))["nuclei"] > 50
