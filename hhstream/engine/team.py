"""The processes that run one simulation together. Alone, a process is a team of one."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from hhstream.network.parts import Share

Item = TypeVar("Item")


class Team:
    """Every member makes the same calls in the same order."""

    share = Share()

    @property
    def leads(self) -> bool:
        """Whether this process writes the output and talks to the user."""
        return self.share.rank == 0

    @property
    def neighbours(self) -> int:
        """How many members, this one included, share this machine's cores."""
        return 1

    def gather_all(self, item: Item) -> list[Item]:
        """Return every member's item, by rank."""
        return [item]

    def gather(self, item: Item) -> list[Item]:
        """As `gather_all`, but only the leader gets the items; the others get an empty list."""
        return [item]

    def share_ranges(self, values: Any, ranges: list[list[range]]) -> None:
        """Fill in a float64 array, of which rank r has `ranges[r]`."""

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run a block that makes no team calls. If it fails on any member, it fails on all."""
        yield
