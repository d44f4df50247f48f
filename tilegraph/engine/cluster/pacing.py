"""How many tiles share a dask task, and how many tasks are in flight, from what the scheduler can do.

A scheduler deals with about a thousand tasks a second, whatever is in them. So the more cores it
feeds, the longer each task must last.
"""

import math
import time

USUAL_COST = 0.002  # seconds that the scheduler and the client spend on a task, where not measured
_LOAD = 1 / 4  # of the scheduler's time, in the middle of a long pass
_TASK_SECONDS = 0.2, 30.0  # at least, and at most: a lost task's tiles are all done again
_MOST_TILES = 512  # in one task
_UNKNOWN_SECONDS = 1.0  # what a tile is taken to last, until one has been timed
_SHARES = 2  # a task takes at most half of a core's share of what is left
_FEW_TILES = 8  # so many may share a task even if others then wait for it
_SPARE_SECONDS = 0.25  # tasks wait behind those that run, for as long as a new one takes to come
_FIRST_TASKS = 64  # sent at once, when a pass begins


class Pace:
    """Of one pass of `count` tiles. `cost` is the scheduler's time for a task, in seconds."""

    def __init__(self, cores: int, cost: float, count: int) -> None:
        self._cores = cores
        self._cost = cost
        self._task_seconds = min(max(cores * cost / _LOAD, _TASK_SECONDS[0]), _TASK_SECONDS[1])
        self._most = min(max(math.ceil(count / cores), _FEW_TILES), _MOST_TILES)
        self._began = time.monotonic()
        self._tile_seconds = 0.0  # of the slowest recent task
        self._largest = 0  # the most tiles in a task that has ended

    @property
    def window(self) -> int:
        """The most tasks in flight."""
        spare = max(_SPARE_SECONDS / self._cost, self._cores / 4)
        return self._cores + min(round(spare), 2 * self._cores)

    def may_send(self, sent: int) -> bool:
        """Until a tile has been timed, tasks go out little faster than the scheduler takes them.

        The tiles may prove quick, and those that are left can then share fewer tasks.
        """
        taken = (time.monotonic() - self._began) / self._cost
        return bool(self._largest) or sent < _FIRST_TASKS + 2 * taken

    def size(self, left: int) -> int:
        """The tiles for the next task, of `left` that have not been sent."""
        seconds = self._tile_seconds or _UNKNOWN_SECONDS
        # Tasks shrink towards the end, so that the cores finish together. But n tasks take
        # n * cost to hand out, and the last then runs for left * seconds / n: their sum has a least.
        share = left / (_SHARES * self._cores)
        worth_a_task = math.sqrt(left * self._cost / seconds)
        size = min(max(share, worth_a_task), self._task_seconds / seconds, self._most)
        if self._largest:  # the first to end are the quickest, so trust comes by steps
            size = min(size, 4 * self._largest)
        return max(round(size), 1)

    def timed(self, tiles: int, seconds: float) -> None:
        """Learn from a task that has ended."""
        self._tile_seconds = max(seconds / tiles, 0.9 * self._tile_seconds, 1e-9)
        self._largest = max(self._largest, tiles)
