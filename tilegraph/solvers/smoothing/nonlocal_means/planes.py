"""The order in which a ring of planes moves through a block, so that each edge is weighed once."""

from collections.abc import Callable, Iterator, Sequence

Link = tuple[int, int, tuple[bool, bool]]
"""A group of edges by its number, the plane that it leads to, and which of its ends are wanted."""


def walk_planes(
    wanted: range, held: range, reach: int, steps: Sequence[int], load: Callable[[int], None]
) -> Iterator[tuple[int, list[Link]]]:
    """Each plane from which edges may touch a `wanted` one, with the groups that do.

    Group n leads `steps[n]` planes on, and `reach` at most. `load` is called for each plane of `held`
    as it is needed, and may overwrite the one that lies `reach + 1` before it.
    """
    start = max(wanted.start - reach, held.start)
    for d in range(start, min(start + reach, held.stop)):
        load(d)
    for d in range(start, wanted.stop):
        if d + reach in held:
            load(d + reach)
        links = [(n, d + step, (d in wanted, d + step in wanted)) for n, step in enumerate(steps)]
        yield d, [(n, e, ends) for n, e, ends in links if e in held and any(ends)]
