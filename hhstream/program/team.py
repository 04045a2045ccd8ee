"""The processes that run one simulation together. Alone, a process is a team of one."""

from collections.abc import Callable
from typing import TypeVar

from hhstream.ir.records import Array
from hhstream.network.parts import Share

Item = TypeVar("Item")


class Team:
    """Every member makes the same calls in the same order."""

    share = Share()
    local_rank = 0  # among the members on this machine
    neighbours = 1  # the members, this one included, that compete for its cores

    @property
    def leads(self) -> bool:
        """Whether this process writes the output and talks to the user."""
        return self.share.rank == 0

    def gather_all(self, item: Item) -> list[Item]:
        """Return every member's item, by rank."""
        return [item]

    def gather(self, item: Item) -> list[Item]:
        """As `gather_all`, but only the leader gets the items; the others get an empty list."""
        return [item]

    def share_ranges(self, values: Array, ranges: list[list[range]]) -> None:
        """Fill in a float64 array, of which rank r has `ranges[r]`."""

    def fail(self, message: str, status: int, tell: Callable[[str], None]) -> None:
        """Show the user why this process is about to exit, and make sure that no other is left waiting."""
        tell(message)
