"""Work on one grove of a forest that is not by instance; see `tasks` for how placeholders work."""

from hhstream.ir.records import Record
from hhstream.ir.values import Integer


class Grove:
    """A placeholder for the grove that a task is running on."""

    number: Integer  # among the forest's owned groves


class GroveJob(Record):
    """Work on some items that do not depend on one another. A CPU takes a grove's in turn, and a GPU side by side."""

    def run_on(self, item: Integer) -> None:
        raise NotImplementedError
