"""Finding the cheapest method and step that meet a tolerance."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from hhstream.analysis.comparing.differences import Difference
from hhstream.analysis.comparing.trials import REFINED, Trial
from hhstream.config import units
from hhstream.config.loading import Config
from hhstream.config.places import Place

DEFAULT_METHODS = ("modified_tustin", "rk4", "zoh", REFINED)
ORDERS = {"modified_tustin": 2, REFINED: 2, "zoh": 2, "rk4": 4}
LADDER_INTERVAL = {True: 1.0, False: 10.0}  # ms; every step on the ladder divides it. By whether cells spike
_DIVISORS = sorted(2**a * 5**b for a in range(7) for b in range(5) if 2**a * 5**b <= 4000)
_UNMATCHED_SHARE = 0.01  # in a large network some spike always hangs in the balance


@dataclass(frozen=True)
class Tolerance:
    """A mean timing error in ms, or an rms trace error in % of the range."""

    limit: float
    of_traces: bool

    @classmethod
    def read(cls, written: float | str) -> "Tolerance":
        """Read a time such as "0.1 ms", or a share such as "1%"."""
        of_traces = isinstance(written, str) and written.strip().endswith("%")
        with Place.of_argument("tolerance").blame():
            quantity = units.parse_quantity(str(written).strip().removesuffix("%"))
            limit = quantity.to(units.PLAIN if of_traces else units.MS)
            if limit <= 0:
                raise ValueError("must be positive, such as '0.1 ms', or '1%' for traces")
        return cls(limit, of_traces)

    def __str__(self) -> str:
        if self.of_traces:
            return f"an rms trace error of {self.limit:g}%"
        return f"a mean timing error of {self.limit:g} ms"

    def error(self, gap: Difference) -> float:
        return gap.trace_error if self.of_traces else gap.matching.mean_error

    def met_by(self, gap: Difference) -> bool:
        """Whether the error is within the limit. For spike times, nearly all spikes also have to pair up."""
        matching = gap.matching
        all_there = self.of_traces or matching.missed + matching.extra <= _UNMATCHED_SHARE * len(matching.errors)
        return all_there and self.error(gap) <= self.limit


def ladder(config: Config, *, spiking: bool) -> list[float]:
    """Return round steps, longest first, with which the config's own recording still works."""
    intervals = [trace.every for trace in config.record.traces if trace.every]
    steps = [LADDER_INTERVAL[spiking] / divisor for divisor in _DIVISORS]
    fitting = []
    for dt in steps:
        if all(abs(every / dt - round(every / dt)) < 1e-9 * every / dt for every in intervals):
            fitting.append(dt)
    return fitting or steps


def refinement_at(dt: float) -> float:
    """Return the tolerance, in mV, with which the search tries a step. It falls as the error of whole steps does."""
    return float(f"{min(max(0.4 * dt**2, 1e-6), 0.2):.1g}")


def cheapest(
    methods: list[str],
    steps: list[float],
    tolerance: Tolerance,
    attempt: Callable[[str, float], tuple[Trial, Difference | None]],
) -> Trial | None:
    """Walk each method down the steps until it passes, or costs more than one that did.

    Cost is counted in kernel operations, which unlike a short run's wall time is the same every time.
    """
    best: Trial | None = None
    for method in methods:
        worth_trying = math.inf
        cost_of_a_step = 0.0
        for dt in steps:
            if best and cost_of_a_step / dt >= best.operations:
                break
            if dt > worth_trying and dt != steps[-1]:
                continue
            trial, gap = attempt(method, dt)
            cost_of_a_step = trial.operations * dt
            if gap and not trial.remark and tolerance.met_by(gap):
                best = trial if best is None or trial.operations < best.operations else best
                break
            if gap and not trial.remark and tolerance.error(gap) > tolerance.limit:
                # Skip the steps that the method's order shows to be hopeless, but no more than 4-fold at once.
                shortening = (tolerance.limit / tolerance.error(gap)) ** (1 / ORDERS.get(method, 1))
                worth_trying = dt * max(1.4 * shortening, 0.25)
    return best
