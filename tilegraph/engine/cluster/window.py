"""How many tasks a pool keeps in flight, so that the driver's memory does not grow with the image."""

_LEAD = 16  # in windows: how far the newest task may lead the oldest, whose result others wait on


class Window:
    """The tasks of one pass that have been sent and have not ended, numbered as they were sent.

    >>> window = Window(2)
    >>> window.add(), window.add(), window.has_room
    (0, 1, False)
    >>> window.remove(1)
    >>> len(window), window.sent, window.has_room
    (1, 2, True)
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self.sent = 0
        self._flying: dict[int, None] = {}  # oldest first

    def __len__(self) -> int:
        return len(self._flying)

    @property
    def has_room(self) -> bool:
        oldest = next(iter(self._flying), self.sent)
        return len(self._flying) < self.size and self.sent - oldest <= _LEAD * self.size

    def add(self) -> int:
        """Returns the new task's number."""
        self._flying[self.sent] = None
        self.sent += 1
        return self.sent - 1

    def remove(self, number: int) -> None:
        del self._flying[number]
