import pytest

from tests.viewer.serving import Served


@pytest.fixture
def serve():
    """Start servers, as `tilegraph view` would, that stop with the test."""
    started = []

    def start(*arguments, **keywords):
        started.append(Served(*arguments, **keywords))
        return started[-1]

    yield start
    for served in started:
        served.stop()
