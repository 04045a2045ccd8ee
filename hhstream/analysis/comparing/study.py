"""Judging the runs of one config against its reference, with a row for each."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from hhstream.analysis.comparing import tolerance as search
from hhstream.analysis.comparing.differences import Difference, difference, errors_of
from hhstream.analysis.comparing.reference import MARGIN, REFINEMENT, CompartmentError, Reference
from hhstream.analysis.comparing.rows import Errors, Recommendation, Row, SeedStatistics, Statistics
from hhstream.analysis.comparing.trials import REFINED, Trial, Trials, is_recurrent
from hhstream.analysis.drawing.overlay import Shown
from hhstream.analysis.measuring.spike_statistics import spike_statistics
from hhstream.analysis.measuring.windows import Window
from hhstream.config.loading import load_config
from hhstream.errors import InputError, collected_warnings
from hhstream.network.build import build_network
from hhstream.results.memory import excerpt
from hhstream.results.result import Result

_OTHER_SEEDS = 4
_MOST_UNPAIRED = 0.1  # of the pairs. With more, the mean error says nothing about the order
_MOST_UNSETTLED = 0.01  # of the reference's spikes may come or go when its step is halved


class _Run(NamedTuple):
    method: str
    dt: float
    is_replay: bool


def _population_statistics(result: Result) -> Statistics:
    window = Window(0.0, result.stop, closed=True)
    statistics = {}
    for name in result.recorded_spikes:
        measures, _ = spike_statistics(result._spike_store(name), result.populations[name], window)
        statistics[name] = {"rate_hz": measures["rate_hz"], "cv_isi": measures["cv_isi"]}
    return statistics


class Study:
    """One config against its reference. `shown` has what a figure needs, by method and step."""

    def __init__(self, trials: Trials, reference: Reference) -> None:
        self.trials = trials
        self.reference = reference
        self.recurrent = is_recurrent(trials.network) and bool(trials.spiking)
        self.rows: list[Row] = []
        self.shown: dict[tuple[str, float], Shown] = {}
        self._settings: list[tuple[str, float]] = []  # the method and step of each row
        self._clear_errors: dict[_Run, float] = {}  # those from which an order can be told

    def _measure(self, trial: Trial, *, is_replay: bool) -> tuple[Difference | None, Errors]:
        """Compare a run with the reference, or a replay with the reference's. A run that diverged has no difference."""
        reference = self.reference
        against = reference.replayed if is_replay else reference.result
        gap = difference(against, trial.result) if trial.result else None
        errors = errors_of(gap, trial.seconds)
        if gap:
            errors["reliable"] = not gap.error < MARGIN * reference.error  # so a NaN on either side counts as reliable
            pairs_up = gap.matching.missed + gap.matching.extra <= _MOST_UNPAIRED * len(gap.matching.errors)
            if errors["reliable"] and pairs_up and gap.error > 0 and (is_replay or not reference.chaotic):
                self._clear_errors[_Run(trial.method, trial.dt, is_replay)] = gap.error
        return gap, errors

    def attempt(self, method: str, dt: float) -> tuple[Trial, Difference | None]:
        """Add a row. Returns the run that can be judged: in a chaotic network, the replay."""
        reference = self.reference
        trial = self.trials.run(method, dt, "run")
        gap, errors = self._measure(trial, is_replay=False)
        row: Row = {"method": method, "dt_ms": dt, "refine_mv": trial.refine, **errors}
        row["too_coarse"] = bool(trial.result and trial.remark)
        if self.recurrent:
            row["parted_ms"] = gap.parted if gap else None
            row["statistics"] = _population_statistics(trial.result) if trial.result else None

        label = f"{method} at {dt:g} ms"
        against = reference.result
        if reference.replay:
            replay = self.trials.run(method, dt, "replay", reference.replay)
            replay_gap, row["replay"] = self._measure(replay, is_replay=True)
            if reference.chaotic:
                trial = replay
                gap = replay_gap
                label += ", in the replay"
                against = reference.replayed
        if gap and trial.result:
            self.shown[method, dt] = Shown(
                label=label,
                reference=against,
                test=excerpt(trial.result),
                times=gap.matching.times,
                errors=gap.matching.errors,
            )
        self.rows.append(row)
        self._settings.append((method, dt))
        return trial, gap

    def add_orders(self) -> None:
        """Give each row the order that it shows against the row before: log(error ratio) / log(step ratio)."""
        for row, (coarse, fine) in zip(self.rows[1:], itertools.pairwise(self._settings), strict=True):
            coarse_method, coarse_dt = coarse
            method, dt = fine
            if method != coarse_method or method == REFINED:
                continue
            for is_replay in (False, True):
                coarse_error = self._clear_errors.get(_Run(method, coarse_dt, is_replay))
                error = self._clear_errors.get(_Run(method, dt, is_replay))
                if coarse_error and error:
                    errors = row["replay"] if is_replay else row
                    errors["order"] = math.log(coarse_error / error) / math.log(coarse_dt / dt)

    def recommend(
        self, methods: list[str], steps: list[float], tolerance: search.Tolerance
    ) -> tuple[Recommendation | None, list[str]]:
        """Search for the cheapest run that meets the tolerance. Returns it, or notes that say why there is none."""
        reference = self.reference
        own_error = tolerance.error(reference.refinement)
        if math.isnan(own_error):
            if tolerance.of_traces:
                raise InputError("tolerance: this run has no traces that change")
            raise InputError("tolerance: this run has no spikes to time. Give a tolerance on its traces, such as '1%'")
        if own_error > tolerance.limit:
            return None, [f"The reference's own error is too large to judge {tolerance} by. Lower --reference-dt."]
        self.trials.tolerance_at = search.refinement_at
        best = search.cheapest(methods, steps, tolerance, self.attempt)
        if best is None:
            return None, [f"No step from {steps[0]:g} down to {steps[-1]:g} ms met {tolerance}."]
        where = " in the replay" if reference.chaotic and reference.replay else ""
        recommendation = Recommendation(
            method=self.trials.refining_method if best.refine else best.method,
            dt_ms=best.dt,
            refine_mv=best.refine,
            reason=f"The cheapest run that met {tolerance}{where} was {best.method} at {best.dt:g} ms.",
        )
        return recommendation, []

    def statistics(self, method: str, dt: float) -> SeedStatistics:
        """Measure how much the statistics differ between networks that differ only in their seed."""
        config = self.trials.config
        ours = _population_statistics(self.reference.result)
        others = []
        for number in range(1, _OTHER_SEEDS + 1):
            with collected_warnings():
                network = build_network(load_config(config, {"run.seed": (config.run.seed + number) % 2**64}))
            if result := self.trials.run(method, dt, f"seed {number} of {_OTHER_SEEDS}", network).result:
                others.append(_population_statistics(result))

        spreads: Statistics = {}
        for name, measures in ours.items():
            spreads[name] = {}
            for key in measures:
                values = [other[name][key] for other in others]
                spreads[name][key] = float(np.std(values, ddof=1)) if len(values) > 1 else math.nan
        return SeedStatistics(reference=ours, seed_sd=spreads)

    def compartment_error(self) -> CompartmentError | None:
        """Run the reference's coarser step again, with every compartment cut into three."""
        reference = self.reference
        if reference.chaotic or not self.trials.has_cut_cables:
            return None
        with collected_warnings():
            finer = build_network(self.trials.config, refinement=REFINEMENT)
        label = "reference, in space"
        fine = self.trials.run(reference.method, 2 * reference.dt, label, finer, in_float64=True).result
        coarse = self.trials.run(reference.method, 2 * reference.dt, label, in_float64=True).result
        return CompartmentError(difference(fine, coarse)) if fine and coarse else None

    def notes(self) -> list[str]:
        """Return what the user has to know to read the rows rightly."""
        reference = self.reference
        notes = []
        if self.trials.duration < self.trials.config.run.duration:
            notes.append(f"This covers the first {self.trials.duration:g} ms. Use --duration for more.")
        if reference.chaotic:
            guide = "the replay and the statistics" if reference.replay else "the statistics"
            notes.append(
                f"This network is chaotic: any two runs part, whatever their step, so judge a step by {guide}."
            )
        if reference.replay and self.trials.network.couplings:
            notes.append("Gap junctions and graded synapses carry no spikes, so they stay live in the replay.")
        judged = [row.get("replay", row) if reference.chaotic else row for row in self.rows]
        summary = reference.summary()
        unsettled = summary["unsettled_spikes"] > _MOST_UNSETTLED * summary["spikes"]
        if unsettled or any(errors.get("reliable") is False for errors in judged):
            notes.append(
                "The reference's own error is too large to judge the most accurate runs by. Lower --reference-dt."
            )
        return notes
