import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "scripts/fault_sweep.py"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="the sweep forks")
def test_a_seeded_sample_of_the_fault_sweep():
    line = [sys.executable, SCRIPT, "--points", "48"]
    done = subprocess.run(line, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert int(re.search(r"(\d+) faults struck, 0 failures", done.stdout)[1]) >= 40
