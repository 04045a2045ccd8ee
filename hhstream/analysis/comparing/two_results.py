"""Comparing one finished result with another."""

import math

from hhstream.analysis.comparing.comparison import Comparison
from hhstream.analysis.comparing.differences import Difference, difference, errors_of
from hhstream.analysis.comparing.rows import ReferenceSummary, Row
from hhstream.analysis.comparing.trials import REFINED
from hhstream.analysis.drawing.overlay import Shown
from hhstream.analysis.measuring.statistics import ResultLike, opened
from hhstream.config.loading import load_config
from hhstream.results.memory import excerpt
from hhstream.results.result import Result


def _row(test: Result, gap: Difference) -> Row:
    """Return the comparison's only row, with the method and step of `test` if its file records them."""
    row: Row = {"method": None, "dt_ms": None, "refine_mv": None, **errors_of(gap, seconds=math.nan)}
    if test.config:
        run = load_config(test.config).run
        row["method"] = REFINED if run.refine else run.method
        row["dt_ms"] = run.dt
        row["refine_mv"] = run.refine.tolerance if run.refine else None
    row["too_coarse"] = False
    row["parted_ms"] = gap.parted
    return row


def compare_results(first: ResultLike, second: ResultLike) -> Comparison:
    """Judge the second result by the first, over the time that both cover."""
    with opened(first) as reference, opened(second) as test:
        gap = difference(reference, test)
        matching = gap.matching
        notes = []
        if gap.parted >= 0:
            notes.append(f"The runs part at {gap.parted:.4g} ms: after that, most spikes have no counterpart.")
        if reference.stop != test.stop:
            notes.append("The results cover different times, so only the common part is compared.")
        summary = ReferenceSummary(
            label=str(reference.path or "the first result"), spikes=len(matching.errors) + matching.missed
        )
        shown = Shown(
            label=str(test.path or "the second result"),
            reference=excerpt(reference),
            test=excerpt(test),
            times=matching.times,
            errors=matching.errors,
        )
        return Comparison(
            duration=min(reference.stop, test.stop) - max(reference.start, test.start),
            reference=summary,
            rows=[_row(test, gap)],
            notes=notes,
            _shown=shown,
        )
