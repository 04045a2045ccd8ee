"""The signals through which a user or a job scheduler asks a run to stop, or to write a checkpoint.

A handler only notes the request. The run acts on it between two chunks of steps.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass

from hhstream.errors import Interrupted


@dataclass
class Requests:
    """What the signals so far have asked for."""

    stop_signal: int = 0  # its number, or 0 while none has come
    checkpoint: bool = False

    def take_checkpoint_request(self) -> bool:
        """Return whether a checkpoint was asked for, and forget the request."""
        if not self.checkpoint:
            return False
        self.checkpoint = False
        return True


@contextmanager
def _handling(names: tuple[str, ...], handle: Callable[[int, object], None]) -> Iterator[None]:
    """Only the main thread can have handlers, and Windows lacks some signals."""
    previous = {}
    if threading.current_thread() is threading.main_thread():
        numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
        previous = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


def deferred_stop_signals(requests: Requests) -> AbstractContextManager[None]:
    """Ctrl-C and SIGTERM ask the run to save and stop. A second Ctrl-C acts at once."""

    def handle(number: int, frame: object) -> None:
        if requests.stop_signal and number == signal.SIGINT:
            raise Interrupted(number)
        requests.stop_signal = max(requests.stop_signal, number)

    return _handling(("SIGINT", "SIGTERM"), handle)


def deferred_checkpoint_signal(requests: Requests) -> AbstractContextManager[None]:
    """SIGUSR1 asks the run to save and go on. MPI launchers pass it on, and kill nobody for it."""

    def handle(number: int, frame: object) -> None:
        requests.checkpoint = True

    return _handling(("SIGUSR1",), handle)
