"""Tasks that call back into Python from inside a chunk, to meet other processes."""

from collections.abc import Callable

from hhstream.backends.cpu.drive import STOP_AT, function_address
from hhstream.backends.cpu.native import ROUTINE
from hhstream.ir.records import Array


class Callback:
    """A task that calls action(offset). An error cannot pass through compiled code, so it ends the chunk and waits."""

    argument = 0

    def __init__(self, action: Callable[[int], None], control: Array, errors: list[BaseException]) -> None:
        def guarded(argument: int, step: int, offset: int) -> None:
            try:
                action(offset)
            except BaseException as error:
                errors.append(error)
                control[STOP_AT] = -1

        self._routine = ROUTINE(guarded)
        self.function = function_address(self._routine)
