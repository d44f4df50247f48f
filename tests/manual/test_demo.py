import shlex
from pathlib import Path

import numpy as np
import pytest
import tifffile
from skimage import data

from scripts.tutorials import run_command
from tests.manual.viewing import needs_browser, text_in_viewer
from tilegraph.errors import InputError


@needs_browser
def test_the_viewer_command_that_the_demo_prints_shows_its_slide(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed = run_command("tilegraph demo 'my demo'")
    assert f"The report is at {tmp_path / 'my demo' / 'report.html'}" in printed
    (line,) = (line for line in printed.splitlines() if " view " in line)
    assert "Piece 3" in text_in_viewer(shlex.split(line)[-1])


def test_the_sample_that_is_called_real_is_unchanged(samples):
    assert np.array_equal(tifffile.imread(samples / "colon.tif"), data.immunohistochemistry())


@pytest.mark.parametrize("target", [".", "colon.tif", "colon.tif/inside"])
def test_samples_replace_no_file(tmp_path, monkeypatch, target):
    monkeypatch.chdir(tmp_path)
    Path("colon.tif").write_text("mine")
    with pytest.raises(InputError, match=r"not an empty folder|cannot be written"):
        run_command(f"tilegraph demo --samples {target}")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize("more", ["--dry-run", "--overwrite", "--json", "out"])
def test_samples_refuse_what_they_would_ignore(tmp_path, monkeypatch, more):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="only writes files"):
        run_command(f"tilegraph demo --samples tutorial {more}")
    assert not any(tmp_path.iterdir())
