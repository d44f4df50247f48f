"""A recipe or a manifest is data: it runs code only if the command line allows it."""

import sys

import numpy as np
import pytest
from click.testing import CliRunner

from tests.running import pixels
from tilegraph.cli import cli
from tilegraph.errors import InputError


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "recipes").mkdir()
    (tmp_path / "recipes/doubling.py").write_text(
        "open('imported', 'w').close()\ndef double(block):\n    return block * 2\n"
    )
    (tmp_path / "recipes/r.toml").write_text('[apply]\nfunction = "doubling.py:double"\nhalo = 0\n')
    (tmp_path / "m.csv").write_text("input,apply.function\nin.npy,recipes/doubling.py:double\n")
    (tmp_path / "plain.csv").write_text("input\nin.npy\n")
    np.save(tmp_path / "in.npy", np.full((40, 40), 3, np.uint8))
    yield tmp_path
    sys.modules.pop("doubling", None)


def invoke(line):
    return CliRunner().invoke(cli, [*line.split(), "--workers", "1"], catch_exceptions=False)


@pytest.mark.parametrize(
    "line",
    [
        "run recipes/r.toml in.npy out.zarr",
        "batch recipes/r.toml plain.csv out",
        "batch apply m.csv out",
    ],
)
def test_code_in_a_file_needs_permission(folder, line):
    for extra in ("", " --dry-run"):
        with pytest.raises(InputError, match="--allow-code"):
            invoke(line + extra)
    assert not (folder / "imported").exists()
    invoke(f"{line} --allow-code")
    (out,) = folder.rglob("*.zarr")
    assert (pixels(out) == 6).all()


def test_the_command_line_may_name_code_itself(folder):
    invoke("run recipes/r.toml in.npy out.zarr --set function=numpy:square")
    assert (pixels(folder / "out.zarr") == 9).all()
    assert not (folder / "imported").exists()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        ("numpy", "MODULE:NAME"),
        ("nowhere:f", "no module nowhere"),
        ("nowhere.py:f", "no such file"),
        ("numpy:nothing", "nothing named"),
        ("numpy:pi", "not a function"),
        ("faulty:f", r"(?s)cannot be imported.*faulty\.py.*ZeroDivisionError"),
    ],
)
def test_a_function_that_cannot_be_found_is_bad_input(folder, function, message):
    (folder / "faulty.py").write_text("1 / 0")
    with pytest.raises(InputError, match=message):
        invoke(f"apply in.npy out.zarr --function {function}")
    assert not (folder / "out.zarr").exists()
