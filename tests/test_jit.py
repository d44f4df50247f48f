"""A cached kernel is never stale, and is not compiled again without cause."""

import os
import subprocess
import sys

FILES = {
    "__init__.py": "",
    "constants.py": "STEP = 1\n",
    "unrelated.py": "",
    "helpers.py": """
from sample.constants import STEP
from tilegraph.jit import inline

@inline
def following(x):
    return x + STEP
""",
    "kernels.py": """
from sample import (
    helpers,
)
from tilegraph.jit import kernel

@kernel
def double(x):
    return 2 * helpers.following(x)
""",
}
CALL = "from sample.kernels import double; print(double(1), len(double.stats.cache_hits))"


def test_the_cache_follows_what_is_compiled_into_a_kernel(tmp_path):
    def result_and_hits():
        line = [sys.executable, "-B", "-c", CALL]
        paths = os.pathsep.join([str(tmp_path), *sys.path])
        settings = os.environ | {"PYTHONPATH": paths, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output(line, env=settings, text=True).split()

    package = tmp_path / "sample"
    package.mkdir()
    for name, text in FILES.items():
        (package / name).write_text(text)
    assert result_and_hits() == ["4", "0"]
    (package / "unrelated.py").write_text("CHANGED = True\n")
    (package / "kernels.py").touch()
    assert result_and_hits() == ["4", "1"]
    (package / "helpers.py").write_text(FILES["helpers.py"].replace("x + STEP", "x + 2 * STEP"))
    assert result_and_hits() == ["6", "0"]
    (package / "constants.py").write_text("STEP = 2\n")
    assert result_and_hits() == ["10", "0"]
    assert len(list(tmp_path.rglob("*.nbc"))) == 1


def test_code_that_was_filed_under_other_types_is_not_run(tmp_path):
    (tmp_path / "same_value.py").write_text(
        "from tilegraph.jit import kernel\n\n@kernel\ndef same(x):\n    return x\n"
    )
    line = [sys.executable, "-B", "-c", "from same_value import same; print(same(1.5), same(3))"]
    paths = os.pathsep.join([str(tmp_path), *sys.path])
    settings = os.environ | {"PYTHONPATH": paths, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    assert subprocess.check_output(line, env=settings, text=True) == "1.5 3\n"
    for_floats, for_integers = sorted(tmp_path.rglob("*.nbc"))
    for_floats.write_bytes(for_integers.read_bytes())  # as two processes compiling at once may
    assert subprocess.check_output(line, env=settings, text=True) == "1.5 3\n"
