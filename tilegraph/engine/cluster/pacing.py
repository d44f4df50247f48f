"""How many tiles share a dask task, from what the scheduler can do.

A scheduler deals with some hundreds of tasks a second, whatever is in them. So the more workers it
feeds, the longer each task must last.
"""

import math
import time

USUAL_COST = 0.002  # seconds that the scheduler and the client spend on a task, where not measured
_LOAD = 0.15  # of the scheduler's time, in the middle of a long pass
_TASK_SECONDS = 0.2, 30.0  # at least, and at most: a lost task's tiles are all done again
_MOST_TILES = 512  # in one task, for each of its threads
_UNKNOWN_SECONDS = 1.0  # what a tile is taken to last, until one has been timed
_SHARES = 4  # a task takes this part of an even share of what is left
_GROWTH = 8  # the first tasks to end are the quickest, so sizes grow by steps
_FEW_TILES = 8  # for each thread: so many may share a task even if other workers then have none
_MEMORY = 0.9  # the weight that earlier tasks keep when one more has been timed
_QUICK_SECONDS = 0.1  # if no task has ended by then, the tiles are not quick ones
_SECOND_TASK_SECONDS = (
    0.3  # by then the first tasks of quick tiles are back, even on a busy scheduler
)
_FIRST_TASKS = 16  # sent at once, when a pass begins


class Pace:
    """Of one pass of `count` tiles. `cost` is the scheduler's time for a task, in seconds."""

    def __init__(self, cost: float, count: int) -> None:
        self._cost = cost
        self._count = count
        self._untimed = count  # tiles that have not ended
        self._began = time.monotonic()
        self._seconds = self._tiles = 0.0  # of recent tasks
        self._largest = 0  # the most tiles in a task that has ended

    def may_send(self, sent: int, workers: int = 0) -> bool:
        """Until a tile has been timed, tasks go out no faster than the scheduler takes them.

        The tiles may prove quick, and those that are left can then share fewer tasks. So if tasks
        are wide, on so many `workers`, each one's second task waits a little longer still.
        """
        if self._largest:
            return True
        waited = time.monotonic() - self._began
        if 0 < workers <= sent:
            return waited > _SECOND_TASK_SECONDS
        return waited > _QUICK_SECONDS or sent < _FIRST_TASKS + waited / self._cost

    def size(self, left: int, threads: int, cores: int) -> int:
        """The tiles for a task on `threads` of the `cores`, of `left` that have not been sent."""
        seconds = (self._seconds / self._tiles if self._tiles else _UNKNOWN_SECONDS) / threads
        places = cores / threads
        long_enough = min(max(places * self._cost / _LOAD, _TASK_SECONDS[0]), _TASK_SECONDS[1])
        share = left / (_SHARES * places)  # tasks shrink, so that the cores finish together
        # But n tasks take n * cost to hand out and to take in, while each runs for work / n. So
        # the pass is shortest at one size.
        best = math.sqrt(self._untimed * self._cost / seconds / 2)
        # In a long pass a task need only outlast sending one to every place. That is rounded down,
        # since a slow tile more on each thread would hold up the end.
        worth_a_task = min(best, places * self._cost / seconds // threads * threads)
        most = min(max(2 * self._count / cores, _FEW_TILES), _MOST_TILES) * threads
        size = min(max(share, worth_a_task), long_enough / seconds, most)
        if self._largest:
            size = min(size, _GROWTH * self._largest)
        return max(round(size / threads), 1) * threads

    def timed(self, tiles: int, seconds: float) -> None:
        """Learn from a task that has ended. `seconds` is the sum over its tiles."""
        self._seconds = _MEMORY * self._seconds + max(seconds, 1e-9)
        self._tiles = _MEMORY * self._tiles + tiles
        self._untimed -= tiles
        self._largest = max(self._largest, tiles)
