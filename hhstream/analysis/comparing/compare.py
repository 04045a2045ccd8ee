"""`hhstream.compare`: spike timing against RK4, or of one result against another."""

import itertools
import math
import os
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np

from hhstream.analysis.comparing import tolerance as search
from hhstream.analysis.comparing.comparison import Comparison
from hhstream.analysis.comparing.differences import ERROR_KEYS, Difference, difference
from hhstream.analysis.comparing.reference import (
    LONGEST_SPIKING_STEP,
    MARGIN,
    REFINEMENT,
    CompartmentError,
    Reference,
    make_reference,
)
from hhstream.analysis.comparing.trials import REFINED, Progress, Trial, Trials, is_recurrent
from hhstream.analysis.drawing.overlay import Shown
from hhstream.analysis.measuring.spike_statistics import spike_statistics
from hhstream.analysis.measuring.statistics import ResultLike, opened
from hhstream.analysis.measuring.windows import Window
from hhstream.config.loading import Config, ConfigLike, load_config
from hhstream.config.schema import METHODS
from hhstream.config.units import with_shared_unit
from hhstream.engine.notebook import notebook_progress
from hhstream.errors import InputError, collected_warnings, suggest
from hhstream.model.stepping.methods import is_staggered
from hhstream.network.build import build_network
from hhstream.results.memory import excerpt
from hhstream.results.result import Result, TimeLike, time_in_ms

_CELL_STEPS = 1e8  # the most that the reference takes by default; a longer run is compared over its start
_SHORTEST_DURATION = 100.0
_OTHER_SEEDS = 4


def _listed(given: Any) -> list[Any]:
    if isinstance(given, str):
        return with_shared_unit([part.strip() for part in given.split(",")])
    return list(given) if isinstance(given, Iterable) else [] if given is None else [given]


def _values(gap: Difference | None, seconds: float) -> dict[str, Any]:
    errors = gap.summary() if gap else dict.fromkeys(ERROR_KEYS)
    return errors | {"seconds": seconds, "order": None, "diverged": gap is None}


def _population_statistics(result: Result) -> dict[str, dict[str, float]]:
    window = Window(0.0, result.stop, True)
    measures = {
        name: spike_statistics(result._spike_store(name), result.populations[name], window)[0]
        for name in result.recorded_spikes
    }
    return {name: {key: measured[key] for key in ("rate_hz", "cv_isi")} for name, measured in measures.items()}


class _Study:
    """One config against its reference."""

    def __init__(self, trials: Trials, reference: Reference) -> None:
        self.trials, self.reference = trials, reference
        self.recurrent = is_recurrent(trials.network) and bool(trials.spiking)
        self.rows: list[dict[str, Any]] = []
        self.errors: dict[tuple[str, float, str | None], float] = {}
        self.shown: dict[tuple[str, float], Shown] = {}

    def measure(self, trial: Trial, against: Result, part: str | None) -> tuple[Difference | None, dict[str, Any]]:
        gap = difference(against, trial.result) if trial.result else None
        values = _values(gap, trial.seconds)
        if gap:
            values["reliable"] = not gap.error < MARGIN * self.reference.error
            pairs_up = gap.matching.missed + gap.matching.extra <= 0.1 * len(gap.matching.errors)
            if values["reliable"] and pairs_up and gap.error > 0 and (part or not self.reference.chaotic):
                self.errors[trial.method, trial.dt, part] = gap.error
        return gap, values

    def attempt(self, method: str, dt: float) -> tuple[Trial, Difference | None]:
        """Add a row. Returns the run that can be judged: in a chaotic network, the replay."""
        reference, trial = self.reference, self.trials.run(method, dt, "run")
        gap, values = self.measure(trial, reference.result, None)
        row = {"method": method, "dt_ms": dt, "refine_mv": trial.refine, **values}
        row["too_coarse"], label, against = (
            bool(trial.result and trial.remark),
            f"{method} at {dt:g} ms",
            reference.result,
        )
        if self.recurrent:
            row |= {
                "parted_ms": gap and gap.parted,
                "statistics": trial.result and _population_statistics(trial.result),
            }
        if reference.replay:
            replay = self.trials.run(method, dt, "replay", reference.replay)
            replayed, row["replay"] = self.measure(replay, reference.replayed, "replay")
            if reference.chaotic:
                trial, gap, label, against = replay, replayed, f"{label}, in the replay", reference.replayed
        if gap and trial.result:
            shown = excerpt(trial.result)
            self.shown[method, dt] = Shown(label, against, shown, gap.matching.times, gap.matching.errors)
        self.rows.append(row)
        return trial, gap

    def add_orders(self) -> None:
        for (coarse, fine), part in itertools.product(itertools.pairwise(self.rows), (None, "replay")):
            errors = [self.errors.get((row["method"], row["dt_ms"], part)) for row in (coarse, fine)]
            if coarse["method"] == fine["method"] != REFINED and errors[0] and errors[1]:
                (fine[part] if part else fine)["order"] = math.log(errors[0] / errors[1]) / math.log(
                    coarse["dt_ms"] / fine["dt_ms"]
                )

    def statistics(self, method: str, dt: float) -> dict[str, Any]:
        """Measure how much the statistics differ between networks that differ only in their seed."""
        config, ours = self.trials.config, _population_statistics(self.reference.result)
        others = []
        for number in range(1, _OTHER_SEEDS + 1):
            with collected_warnings():
                network = build_network(load_config(config, {"run.seed": (config.run.seed + number) % 2**64}))
            if result := self.trials.run(method, dt, f"seed {number} of {_OTHER_SEEDS}", network).result:
                others.append(_population_statistics(result))

        def spread(name: str, key: str) -> float:
            return float(np.std([other[name][key] for other in others], ddof=1)) if len(others) > 1 else math.nan

        return {"reference": ours, "seed_sd": {name: {key: spread(name, key) for key in ours[name]} for name in ours}}

    def compartment_error(self) -> CompartmentError | None:
        """Run the reference's coarser step again, with every compartment cut into three."""
        if self.reference.chaotic or not any(cable.shape.is_cut for cable in self.trials.network.cables):
            return None
        with collected_warnings():
            finer = build_network(self.trials.config, refinement=REFINEMENT)
        runs = (
            self.trials.run(self.reference.method, 2 * self.reference.dt, "reference, in space", x)
            for x in (finer, None)
        )
        fine, coarse = (trial.result for trial in runs)
        return CompartmentError(difference(fine, coarse)) if fine and coarse else None

    def notes(self) -> list[str]:
        reference, notes = self.reference, []
        judged = [row.get("replay", row) if reference.chaotic else row for row in self.rows]
        unsettled = reference.summary()["unsettled_spikes"]
        if self.trials.duration < self.trials.config.run.duration:
            notes.append(f"This covers the first {self.trials.duration:g} ms. Use --duration for more.")
        if reference.chaotic:
            guide = "the replay and the statistics" if reference.replay else "the statistics"
            notes.append(
                f"This network is chaotic: any two runs part, whatever their step, so judge a step by {guide}."
            )
        if reference.replay and self.trials.network.couplings:
            notes.append("Gap junctions and graded synapses carry no spikes, so they stay live in the replay.")
        if any(row.get("reliable") is False for row in judged) or unsettled > 0.01 * reference.summary()["spikes"]:
            notes.append(
                "The reference's own error is too large to judge the most accurate runs by. Lower --reference-dt."
            )
        return notes


def _shorten(trials: Trials, reference_dt: float) -> None:
    cells = sum(population.size for population in trials.network.populations.values())
    affordable = max(_CELL_STEPS * reference_dt / max(cells, 1), _SHORTEST_DURATION)
    if affordable < trials.duration:
        unit = 10 ** math.floor(math.log10(affordable))
        trials.duration = affordable // unit * unit


def _recommend(
    study: _Study, methods: list[str], steps: list[float], tolerance: search.Tolerance
) -> tuple[Any, list[str]]:
    reference = study.reference
    own_error = tolerance.error(reference.refinement)
    if math.isnan(own_error):
        kind = (
            "traces that change"
            if tolerance.of_traces
            else "spikes to time. Give a tolerance on its traces, such as '1%'"
        )
        raise InputError(f"tolerance: this run has no {kind}")
    if own_error > tolerance.limit:
        return None, [f"The reference's own error is too large to judge {tolerance} by. Lower --reference-dt."]
    study.trials.tolerance_at = search.refinement_at
    best = search.cheapest(methods, steps, tolerance, study.attempt)
    if best is None:
        return None, [f"No step from {steps[0]:g} down to {steps[-1]:g} ms met {tolerance}."]
    where = " in the replay" if reference.chaotic and reference.replay else ""
    reason = f"The cheapest run that met {tolerance}{where} was {best.method} at {best.dt:g} ms."
    method = study.trials.refining_method if best.refine else best.method
    return {"method": method, "dt_ms": best.dt, "refine_mv": best.refine, "reason": reason}, []


def compare_config(
    config: Config,
    *,
    dt: Any = None,
    method: Any = None,
    tolerance: float | str | None = None,
    duration: TimeLike = None,
    reference_dt: TimeLike = None,
    progress: Progress | None = None,
) -> Comparison:
    goal = None if tolerance is None else search.Tolerance.read(tolerance)
    own = [config.run.method, REFINED] if config.run.refine else [config.run.method]
    methods = list(dict.fromkeys(_listed(method))) or list(search.DEFAULT_METHODS if goal else own)
    for name in methods:
        if name not in (*METHODS, REFINED):
            raise InputError(f"method: unknown method '{name}'. {suggest(name, [*METHODS, REFINED])}")
    given = sorted({time_in_ms(step, "dt") for step in _listed(dt)}, reverse=True)
    trials = Trials(config, progress)
    trials.duration = time_in_ms(duration, "duration", config.run.duration)
    steps = given or (
        search.ladder(config, spiking=bool(trials.spiking)) if goal else [config.run.dt * k for k in (2, 1, 0.5, 0.25)]
    )
    if min(*steps, trials.duration, time_in_ms(reference_dt, "reference_dt", 1.0)) < 1e-9:
        raise InputError("the steps and the duration of a comparison must be positive")
    if trials.network.cables and not method:
        methods = [name for name in methods if is_staggered(name) or name == REFINED] or methods
    if goal and not method and not trials.can_refine:
        methods.remove(REFINED)
    if not trials.network.populations:
        raise InputError("this network has only spike sources, which no method or step affects")
    start = search.LADDER_INTERVAL[bool(trials.spiking)] / 80 if goal and not given else steps[-1] / 2
    start /= 2 ** max(0, math.ceil(math.log2(start / LONGEST_SPIKING_STEP) - 1e-9)) if trials.spiking else 1
    if trials.reference_method != "rk4":
        start /= 2
    start = 2 * time_in_ms(reference_dt, "reference_dt", start / 2)
    if duration is None:
        _shorten(trials, start)
    trials.sample_at([*steps, start])
    if trials.every > max(trials.duration / 4, 2 * steps[0], 10):
        raise InputError(
            f"dt: these steps meet only every {trials.every:g} ms. Choose steps with a short common multiple"
        )

    study = _Study(trials, make_reference(trials, start))
    best, notes = _recommend(study, methods, steps, goal) if goal else (None, [])
    if not goal:
        for pair in itertools.product(methods, steps):
            study.attempt(*pair)
    study.add_orders()
    chosen = (REFINED if best["refine_mv"] else best["method"], best["dt_ms"]) if best else (own[-1], config.run.dt)
    chosen = chosen if chosen in study.shown else next(reversed(study.shown), chosen)
    statistics = study.statistics(*chosen) if study.recurrent else None
    summary = study.reference.summary() | {"chaotic": study.reference.chaotic}
    if spatial := study.compartment_error():
        summary["compartments"] = spatial.summary()
        notes.append(spatial.sentence())
    return Comparison(
        trials.duration,
        summary,
        study.rows,
        study.notes() + notes,
        best,
        statistics,
        study.shown.get(chosen),
        bool(config.run.refine),
    )


def compare_results(first: ResultLike, second: ResultLike) -> Comparison:
    with ExitStack() as stack:
        reference, test = (stack.enter_context(opened(result)) for result in (first, second))
        gap = difference(reference, test)
        run = None if not test.config else load_config(test.config).run
        refine = run.refine.tolerance if run and run.refine else None
        row = {"method": REFINED if refine else run and run.method, "dt_ms": run and run.dt, "refine_mv": refine}
        row |= {**_values(gap, math.nan), "too_coarse": False}
        notes = []
        if gap.parted >= 0:
            notes.append(f"The runs part at {gap.parted:.4g} ms: after that, most spikes have no counterpart.")
        if reference.stop != test.stop:
            notes.append("The results cover different times, so only the common part is compared.")
        summary = {
            "label": str(reference.path or "the first result"),
            "spikes": len(gap.matching.errors) + gap.matching.missed,
        }
        shown = Shown(
            str(test.path or "the second result"),
            excerpt(reference),
            excerpt(test),
            gap.matching.times,
            gap.matching.errors,
        )
        length = min(reference.stop, test.stop) - max(reference.start, test.start)
        return Comparison(length, summary, [row | {"parted_ms": gap.parted}], notes, _shown=shown)


def compare(
    source: ConfigLike | Result,
    other: ResultLike | None = None,
    *,
    dt: float | str | Iterable[float | str] | None = None,
    method: str | Iterable[str] | None = None,
    tolerance: float | str | None = None,
    duration: TimeLike = None,
    reference_dt: TimeLike = None,
    overrides: Mapping[str, Any] | None = None,
) -> Comparison:
    """Compare a config's spike timing with RK4, or the result `other` with the result `source`.

    Args:
        source: a config, as for `run`, or the result that serves as the reference.
        other: the result to judge, if `source` is a result.
        dt: the steps to try. By default, four steps around the config's own.
        method: the methods to try, of which one may be "refined". By default, the config's own.
        tolerance: an error such as "0.1 ms". The cheapest run that meets it is searched for.
        duration: how much of the run to compare. By default, as much as the reference can take in seconds.
        reference_dt: the step of the reference.
        overrides: as for `run`.

    Example:
        print(hhstream.compare("configs/hodgkin_huxley.yaml", dt=[0.1, 0.05]))
    """
    options = {"dt": dt, "method": method, "tolerance": tolerance, "duration": duration, "reference_dt": reference_dt}
    if other is None and not isinstance(source, Result):
        with notebook_progress() as progress:
            return compare_config(load_config(source, overrides), **options, progress=progress)  # type: ignore[arg-type]
    if other is None or not isinstance(source, Result | str | os.PathLike):
        raise InputError("compare takes one config, or two results")
    if unused := [key for key, value in (options | {"overrides": overrides}).items() if value is not None]:
        raise InputError(f"{unused[0]} applies to a config. Two results are compared as they are")
    return compare_results(source, other)
