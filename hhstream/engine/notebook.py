"""A progress bar for long runs in a notebook. Anywhere else it shows nothing."""

import html
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from hhstream.backends.compile_progress import watching_the_compiler
from hhstream.results.stretch import Stretch

Progress = Callable[..., None]  # takes the ms done, the ms in all, and optionally what is running
_FIRST_SHOWN, _REDRAWN = 1.0, 0.25  # s


def _in_a_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


class _Bar:
    def __init__(self) -> None:
        self.due = time.monotonic() + _FIRST_SHOWN
        self.display = sys.modules["IPython"].display
        self.handle: Any = None

    def update(self, done: float, total: float, label: str = "simulating", unit: str = "ms") -> None:
        if time.monotonic() >= self.due:
            self.due = time.monotonic() + _REDRAWN
            self.draw(done, total, f"{label}: {done:,.0f} of {total:,.0f} {unit}")

    def draw(self, done: float, total: float, text: str) -> None:
        self.show(f'<progress value="{done:g}" max="{total:g}"></progress> {html.escape(text)}')

    def show(self, markup: str) -> None:
        if self.handle is None:
            self.handle = self.display.display(self.display.HTML(markup), display_id=True)
        else:
            self.handle.update(self.display.HTML(markup))


@contextmanager
def _bar_in_a_notebook() -> Iterator[_Bar | None]:
    bar = _Bar() if _in_a_notebook() else None
    try:
        yield bar
    finally:
        if bar and bar.handle:
            bar.show("")


@contextmanager
def notebook_progress() -> Iterator[Progress | None]:
    """The bar appears only once a run has taken a second, and goes when the run ends."""
    with _bar_in_a_notebook() as bar:
        yield bar.update if bar else None


@contextmanager
def compiling_shown_in_a_notebook() -> Iterator[None]:
    """Show what is being compiled, once that has taken a second."""
    with _bar_in_a_notebook() as bar, watching_the_compiler(bar.draw if bar else None):
        yield


def shown_in_a_notebook(batches: Iterable[Stretch], steps: range, dt: float) -> Iterator[Stretch]:
    """Pass batches on, and show how far they have come."""
    with notebook_progress() as progress:
        for batch in batches:
            if progress:
                progress((batch.last - steps.start) * dt, len(steps) * dt)
            yield batch
