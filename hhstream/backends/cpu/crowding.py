"""When one thread should do all the work, because other processes keep the cores busy."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

_SOLO_SECONDS = 2.0  # after which the threads may try again
_FULL_SHARE = 0.9  # of a core. A lone thread that gets less knows that no core is free, without a try


class Crowding:
    def __init__(self) -> None:
        self.solo_until = 0.0  # 0 while the threads share the work
        self._seconds = self._cpu_seconds = 0.0

    def go_solo(self) -> None:
        self.solo_until, self._seconds, self._cpu_seconds = time.perf_counter() + _SOLO_SECONDS, 0.0, 0.0

    def calls_for_solo(self) -> bool:
        if 0 < self.solo_until < time.perf_counter():
            self.solo_until = 0.0
            if self._cpu_seconds < _FULL_SHARE * self._seconds:
                self.go_solo()
        return self.solo_until > 0

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Measure what share of a core this thread gets."""
        began, cpu_began = time.perf_counter(), time.thread_time()
        yield
        self._seconds += time.perf_counter() - began
        self._cpu_seconds += time.thread_time() - cpu_began
