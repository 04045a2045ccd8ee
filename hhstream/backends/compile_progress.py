"""Telling the user what is being compiled, once that has taken a second."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Watcher = Callable[[int, int, str], None]  # takes the kernels done, the kernels in all, and a line for the user
PATIENCE = 1.0  # s

_WATCHER: ContextVar[Watcher | None] = ContextVar("watcher of the compiler", default=None)


@contextmanager
def watching_the_compiler(watcher: Watcher | None) -> Iterator[None]:
    """Send the compiler's progress to a watcher. None leaves it with the present one."""
    token = _WATCHER.set(watcher or _WATCHER.get())
    try:
        yield
    finally:
        _WATCHER.reset(token)


class CompileProgress:
    """The progress of compiling `total` kernels."""

    def __init__(self, total: int) -> None:
        self.total = total
        self.watcher = _WATCHER.get()
        self.shown_from = time.monotonic() + PATIENCE

    def tell(self, done: int, subject: str) -> None:
        """Say that `done` kernels are ready, and what the next is for."""
        if self.watcher and time.monotonic() >= self.shown_from:
            self.watcher(done, self.total, f"compiling {subject} (kernel {done + 1} of {self.total})")
