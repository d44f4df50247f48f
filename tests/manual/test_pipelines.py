import csv
import json
import re
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from scripts.tutorials import run_command
from tests.test_install import ROOT, SHIPPED


@pytest.mark.skipif(not find_spec("snakemake"), reason="needs snakemake")
def test_the_snakefile_gathers_each_slides_figures(in_samples, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    Path("incoming/case-2.tif").rename("incoming/it's case 2.tif")
    page = (ROOT / "docs/guides/pipelines.md").read_text()
    (line,) = re.findall(r"^snakemake .*", page, re.MULTILINE)
    run_command(f"'{sys.executable}' -m {line}")
    with open("results/counts.csv") as file:
        rows = list(csv.DictReader(file))
    assert [row["slide"] for row in rows] == ["case-1.tif", "it's case 2.tif"]
    for row in rows:
        summary = Path("results", Path(row["slide"]).stem, "summary.json")
        assert int(row["nuclei"]) == json.loads(summary.read_text())["nuclei"] > 10


def test_the_container_recipe_copies_what_an_install_needs():
    recipe = (ROOT / "cluster/tilegraph.def").read_text()
    section = recipe.partition("%files\n")[2].partition("\n%")[0]
    copied = {line.split()[0] for line in section.splitlines()}
    assert copied >= set(SHIPPED)
    assert all((ROOT / name).exists() for name in copied)
