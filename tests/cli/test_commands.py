import json
import subprocess
import sys
import time

import numpy as np
import pytest
import tifffile
from click.testing import CliRunner
from PIL import Image

from tests.running import COMMAND, assert_identical, command, pixels, run, whole
from tilegraph.cli import ABOUT, cli, main

NOISE = np.random.default_rng(0).integers(0, 256, (768, 768, 3), dtype=np.uint8)


@pytest.fixture
def call(monkeypatch, capsys):
    """The command line, in this process: its exit code and standard error."""

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["tilegraph", *map(str, arguments)])
        monkeypatch.setattr("signal.signal", lambda *_: None)
        with pytest.raises(SystemExit) as exited:
            main()
        return exited.value.code, capsys.readouterr().err

    return call


@pytest.fixture
def folder(tmp_path):
    """Good and bad inputs, and an output that must survive them."""
    tifffile.imwrite(tmp_path / "good.tif", NOISE[:200, :200], tile=(64, 64), compression="zlib")
    Image.fromarray(NOISE[:200, :200]).save(tmp_path / "good.png")
    for suffix in ("tif", "png"):
        content = (tmp_path / f"good.{suffix}").read_bytes()
        (tmp_path / f"cut.{suffix}").write_bytes(content[: len(content) // 2])
    (tmp_path / "empty.svs").touch()
    (tmp_path / "notes.tif").write_text("not an image\n" * 20)
    run("convert", tmp_path / "good.tif", tmp_path / "out.zarr")
    return tmp_path


def contents(folder):
    return {file: file.is_file() and file.read_bytes() for file in folder.rglob("*")}


@pytest.mark.parametrize("name", ["absent.svs", "empty.svs", "cut.tif", "cut.png", "notes.tif"])
def test_a_bad_file_exits_2_and_leaves_outputs_alone(call, folder, name):
    before = contents(folder)
    for line in (["convert", folder / "out.zarr", "--overwrite"], ["segment", folder / "new"]):
        code, message = call(line[0], folder / name, *line[1:])
        assert code == 2
        assert f"Error: {folder / name}: " in message
    assert contents(folder) == before


@pytest.mark.parametrize(
    "option",
    ["--p 0", "--iterations -1", "--sigma nan", "--lam much", "--method best", "--tile 100",
     "--tile 32", "--workers 0", "--memory lots", "--mpp 0"],
)  # fmt: skip
def test_a_bad_option_exits_2_and_is_named(call, folder, option):
    before, (flag, value) = contents(folder), option.split()
    line = ("denoise", folder / "good.tif", folder / "out.zarr", "--overwrite", flag, value)
    code, message = call(*line)
    assert code == 2
    assert message.startswith(f"Error: {flag}: ")
    assert value in message
    assert contents(folder) == before


@pytest.mark.parametrize("name", ABOUT)
def test_every_command_has_help(name):
    result = CliRunner().invoke(cli, [name, "--help"])
    assert result.exit_code == 0
    assert ABOUT[name].split()[0] in result.output


def test_help_loads_no_heavy_library():
    line = [sys.executable, "-X", "importtime", "-m", "tilegraph", "--help"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    loaded = {row.rpartition("|")[2].strip() for row in done.stderr.splitlines()}
    assert "click" in loaded
    assert not loaded & {"numpy", "numba", "dask", "zarr", "pydantic"}


def test_a_killed_run_resumes_to_the_same_output(tmp_path):
    source, out = tmp_path / "in.tif", tmp_path / "out.zarr"
    tifffile.imwrite(source, NOISE, tile=(256, 256))
    line = ["denoise", source, out, "--method", "local", "--iterations", 60, "--tile", 64, "--json"]
    with subprocess.Popen([*COMMAND, *map(str, line)], stderr=subprocess.DEVNULL) as first:
        while first.poll() is None and len(list(out.glob("0/c/*/*/*"))) < 30:
            time.sleep(0.01)
        first.kill()
    assert first.returncode == -9

    second = command(*line)
    assert second.returncode == 0, second.stderr
    tiles = json.loads(second.stdout)["tiles"]
    assert tiles["reused"] >= 10
    assert tiles["computed"] >= 10
    assert_identical(pixels(out), whole("denoise", source, method="local", iterations=60))
    assert {file.name for file in out.rglob(".*")} == {".checksums.json"}  # no work is left
