import os
import shutil
import sys
from pathlib import Path

import pytest

from scripts.tutorials import run_command


@pytest.fixture(scope="session")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples") / "tutorial"
    run_command(f"tilegraph demo --samples '{folder}'")
    return folder


@pytest.fixture
def in_samples(samples, tmp_path, monkeypatch):
    """Work in a fresh copy of the samples, with tilegraph on the path."""
    monkeypatch.chdir(shutil.copytree(samples, tmp_path / "tutorial"))
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
