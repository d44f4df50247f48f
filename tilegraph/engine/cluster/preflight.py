"""Before any work: do the workers run this tilegraph, and see the input and the output?"""

from collections.abc import Callable, Sequence
from pathlib import Path

import cloudpickle

from tilegraph._version import __version__
from tilegraph.engine.cluster.dask_pool import DaskPool
from tilegraph.errors import TilegraphError


def check_workers(pool: DaskPool, inputs: Sequence[Path], work: Path) -> None:
    """`work` is a folder that the driver has just made."""
    probe = _probe(
        cloudpickle.dumps([*inputs, work]), __version__
    )  # a URL with its storage options
    first = pool.call("checking the workers", probe)  # waits for one
    answers = pool.client.run(probe, on_error="ignore").values()
    faults = sorted({fault for fault in (first, *answers) if fault})
    if faults:
        raise TilegraphError("\n".join(faults[:5]))


def _probe(pickled_places: bytes, version: str) -> Callable[[], str | None]:
    # A nested function travels whole, so it runs even where tilegraph is missing.
    def probe() -> str | None:
        import os
        import pickle
        import socket
        import sys

        worker = f"A worker on {socket.gethostname()}"
        try:
            from tilegraph._version import __version__ as theirs
        except ImportError:
            return f"{worker} has no tilegraph in {sys.executable}."
        if theirs != version:
            return f"{worker} runs tilegraph {theirs}, and this is {version}. Install the same."
        try:
            *inputs, work = pickle.loads(pickled_places)
        except ImportError as error:
            return f"{worker} cannot reach the input or the output: {error}"
        for place in (*inputs, work):
            try:
                seen = place.exists()
            except Exception as error:  # a missing package or credentials, of any kind
                return f"{worker} cannot reach {place}: {error}"
            if not seen:
                return f"{worker} does not see {place}. Input and output must be on shared storage."
            access = os.W_OK if place == work else os.R_OK
            if "://" not in str(place) and not os.access(place, access):
                return f"{worker} may not {'write' if place == work else 'read'} {place}."
        return None

    return probe
