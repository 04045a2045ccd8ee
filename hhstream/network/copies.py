"""Building many copies of a network as one, in which each copy reads its values as it would alone."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from hhstream.network.randomness import Stream

if TYPE_CHECKING:
    from hhstream.config import schema
    from hhstream.config.places import Place
    from hhstream.config.units import Unit
    from hhstream.network.inputs.signal_reading import Course, Setting
    from hhstream.network.values import Numbers, Recipients, Values


@dataclass(frozen=True)
class StreamOfCopies(Stream):
    """A stream that takes over the reading of values, for recipients that are copies laid end to end.

    Only `hhstream.batch` makes one.
    """

    def values_for(self, values: "Values", recipients: "Recipients") -> "Numbers":
        """Do what `Values.for_each` does."""
        raise NotImplementedError

    def course_for(
        self, written: "schema.AnySignal", unit: "Unit", sign: str, place: "Place", setting: "Setting"
    ) -> "Course":
        """Do what `read_course` does."""
        raise NotImplementedError
