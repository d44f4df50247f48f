import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=15,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    """The folder of real files."""
    folder = os.environ.get("TILEGRAPH_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs real files: set TILEGRAPH_TEST_DATA to the data folder")
    return Path(folder)
