import os
import subprocess
import sys
import textwrap

import pytest

from tilegraph.steps.custom.fingerprint import Fingerprint

NOTEBOOK = """
import dataclasses, enum, functools, logging, re, threading
import numba
import numpy as np
from scipy import ndimage
import helpers
from helpers import sharpen

SIGMA = 1.5
KERNEL = np.arange(5000.0)
NAMES = {"dapi", "gfp", "cy5"}
UNUSED = 7
LOG, LOCK, PATTERN = logging.getLogger("mine"), threading.Lock(), re.compile("a+")

class Mode(enum.Enum):
    FAST = 11

@dataclasses.dataclass
class Scaler:
    gain: float
    def __call__(self, block):
        return block * self.gain * self.extra
    @property
    def extra(self):
        return 13

@functools.cache
def cached():
    return 17

@numba.njit
def compiled(x):
    return x + 19

def factorial(n):
    return n * factorial(n - 1) if n else 23

def make(offset):
    scaler = Scaler(29.0)
    blur = functools.partial(ndimage.gaussian_filter, sigma=31)
    functools.update_wrapper(blur, ndimage.gaussian_filter)
    def work(block, order=37, *, mode="reflect"):
        "What it does."
        from late import nudge
        with LOCK:
            LOG.info("%s %s %s", PATTERN, NAMES, Mode.FAST)
        inner = [value + 41 for value in KERNEL]
        parts = blur, scaler, cached, compiled, factorial, sharpen, helpers.soften, nudge, "w.onnx"
        return ndimage.median_filter(block, SIGMA) + offset, inner, parts
    return work

function = make(43)
"""
HELPERS = """
DEPTH = 47
def sharpen(block): return block * 53
def soften(block): return deeper(block)
def deeper(block): return block + DEPTH
def never_called(): return 59
"""
FILES = {
    "notebook.py": NOTEBOOK,
    "helpers.py": HELPERS,
    "late.py": "def nudge(x): return x + 61",
    "w.onnx": "weights 67",
}


def write(folder, old="", new=""):
    assert any(old in text for text in FILES.values())
    for name, text in FILES.items():
        (folder / name).write_text(text.replace(old, new))


@pytest.fixture
def digest(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def after(old="", new=""):
        write(tmp_path, old, new)
        namespace = {"__name__": "__main__"}
        try:
            exec(compile((tmp_path / "notebook.py").read_text(), f"cell {new}", "exec"), namespace)
            return Fingerprint(namespace["function"]).digest
        finally:
            sys.modules.pop("helpers", None)
            sys.modules.pop("late", None)

    return after


@pytest.mark.parametrize(
    ("old", "new"),
    [
        *((str(prime), "3") for prime in (11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53, 61, 67)),
        ("1.5", "2.5"),
        ("np.arange(5000.0)", "np.where(np.arange(5000) == 2500, 0, np.arange(5000.0))"),
        ('"cy5"', '"cy3"'),
        ('"reflect"', '"wrap"'),
        ("median_filter", "maximum_filter"),
        ("ndimage.gaussian_filter", "ndimage.gaussian_laplace"),
        ("+ offset", "- offset"),
        ('"a+"', '"b+"'),
    ],
)
def test_whatever_the_function_uses_changes_it(digest, old, new):
    assert digest(old, new) != digest()


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("UNUSED = 7", "\n\n# a comment\nUNUSED = 8"),
        ("59", "3"),
        ("What it does.", "Better words."),
        ("function = make(43)", "function = make(43); cached(); compiled(1)"),
    ],
)
def test_nothing_else_changes_it(digest, old, new):
    assert digest(old, new) == digest()


def test_it_is_the_same_in_another_process_and_after_pickling(tmp_path):
    write(tmp_path)
    script = NOTEBOOK + textwrap.dedent("""
        from tilegraph.steps.custom.function import Function
        print(Function(function).fingerprint)
        Function(function).shipped().here()
        print(Function(function).fingerprint)
    """)
    digests = []
    for seed in "12":
        environment = os.environ | {"PYTHONHASHSEED": seed}
        line = [sys.executable, "-c", script]
        digests += subprocess.check_output(line, cwd=tmp_path, env=environment).split()
    assert len(digests) == 4
    assert len(set(digests)) == 1
