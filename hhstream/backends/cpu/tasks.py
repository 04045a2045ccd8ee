"""The lists of tasks that threads run."""

from collections.abc import Iterable
from itertools import accumulate
from typing import Protocol

import numpy as np

from hhstream.backends.cpu.drive import ONCE, THEN_WAIT
from hhstream.ir.records import Array


class Task(Protocol):
    """The addresses of a C function, and of its first argument. The others are the step and its offset."""

    argument: int

    @property
    def function(self) -> int: ...


class TaskLists:
    """For each thread, a sequence of segments of tasks; see `drive`."""

    def __init__(self, threads: int, epoch: int) -> None:
        self.threads, self.epoch = threads, epoch
        self._closed = [0] * threads  # the segments that can no longer grow
        self._segments: list[list[tuple[list[Task], int]]] = [[] for _ in range(threads)]

    def add(self, thread: int, tasks: Iterable[Task], flags: int = 0) -> None:
        """Add a segment, whose tasks run in turn for each step."""
        ready, segments = list(tasks), self._segments[thread]
        if self.epoch == 1 and len(segments) > self._closed[thread] and not flags and not segments[-1][1]:
            segments[-1][0].extend(ready)  # the same order, with less bookkeeping
        elif ready or flags:
            segments.append((ready, flags))

    def wait(self, flags: int = 0) -> None:
        """Have all threads meet, and then do what `flags` say."""
        if self.threads > 1 or flags:
            for thread in range(self.threads):
                self.add(thread, [], THEN_WAIT | flags)

    def alone(self, task: Task) -> None:
        """Have the first thread run a task once an epoch, while the others, who have just met, wait."""
        self.add(0, [task], ONCE)
        self.wait()

    def mark(self) -> list[int]:
        """Return the number of each thread's next segment."""
        self._closed = [len(segments) for segments in self._segments]
        return self._closed

    def merged(self, mark: list[int]) -> "TaskLists":
        """Return the work up to a mark for one thread, which takes each thread's part in turn between barriers."""
        numbered: list[tuple[int, tuple[list[Task], int]]] = []
        for segments, end in zip(self._segments, mark, strict=True):
            barriers_before = accumulate((flags & THEN_WAIT for _, flags in segments), initial=0)
            numbered += zip(barriers_before, segments[:end], strict=False)
        single = TaskLists(1, self.epoch)
        single._segments[0] = [segment for _, segment in sorted(numbered, key=lambda entry: entry[0])]
        single.mark()  # the segments are shared with these lists, so they must not grow
        return single

    def tables(self, thread: int) -> tuple[Array, Array, int]:
        """Return the first fields of a Drive."""
        tasks: list[int] = []
        segments = []
        for members, flags in self._segments[thread]:
            segments += [len(tasks) // 2, len(tasks) // 2 + len(members), flags]
            tasks += [word for task in members for word in (task.function, task.argument)]
        return np.array(tasks, np.int64), np.array(segments, np.int64), len(segments) // 3
