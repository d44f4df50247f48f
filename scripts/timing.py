"""How the benchmarks time a call."""

import timeit
from collections.abc import Callable


def best_seconds(call: Callable[[], object], repeats: int = 3) -> float:
    """The quickest of several runs, so that compiling and cold caches do not count."""
    return min(timeit.repeat(call, number=1, repeat=repeats))
