"""`hhstream.compare`: spike timing against RK4, or of one result against another."""

import itertools
import os
from collections.abc import Iterable, Mapping
from typing import Any

from hhstream.analysis.comparing import choices
from hhstream.analysis.comparing.choices import MethodsLike, StepsLike
from hhstream.analysis.comparing.comparison import Comparison
from hhstream.analysis.comparing.reference import make_reference
from hhstream.analysis.comparing.rows import Recommendation
from hhstream.analysis.comparing.study import Study
from hhstream.analysis.comparing.tolerance import Tolerance
from hhstream.analysis.comparing.trials import REFINED, Progress, Trials
from hhstream.analysis.comparing.two_results import compare_results
from hhstream.analysis.measuring.statistics import ResultLike
from hhstream.config.loading import Config, ConfigLike, load_config
from hhstream.engine.notebook import notebook_progress
from hhstream.errors import InputError
from hhstream.results.result import Result, TimeLike, time_in_ms


def _outcome(study: Study, best: Recommendation | None, notes: list[str]) -> Comparison:
    """Add what is measured only once: the spread over seeds, and the error from the compartments' size."""
    config = study.trials.config
    # The figure and the other seeds take the recommended run, or else the config's own, or else the last.
    if best:
        featured = (REFINED if best["refine_mv"] else best["method"], best["dt_ms"])
    else:
        featured = (choices.own_methods(config)[-1], config.run.dt)
    if study.shown and featured not in study.shown:
        featured = list(study.shown)[-1]
    statistics = study.statistics(*featured) if study.recurrent else None

    summary = study.reference.summary()
    summary["chaotic"] = study.reference.chaotic
    notes = study.notes() + notes
    if spatial := study.compartment_error():
        summary["compartments"] = spatial.summary()
        notes.append(spatial.sentence())
    return Comparison(
        duration=study.trials.duration,
        reference=summary,
        rows=study.rows,
        notes=notes,
        recommendation=best,
        _statistics=statistics,
        _shown=study.shown.get(featured),
        _config_refines=bool(config.run.refine),
    )


def compare_config(
    config: Config,
    *,
    dt: StepsLike = None,
    method: MethodsLike = None,
    tolerance: float | str | None = None,
    duration: TimeLike = None,
    reference_dt: TimeLike = None,
    progress: Progress | None = None,
) -> Comparison:
    """Run a config with several methods and steps, and judge each run. The arguments are those of `compare`."""
    goal = None if tolerance is None else Tolerance.read(tolerance)
    searching = goal is not None
    given_methods = choices.read_methods(method)
    given_steps = choices.read_steps(dt)

    trials = Trials(config, progress)
    trials.duration = time_in_ms(duration, "duration", config.run.duration)
    steps = given_steps or choices.default_steps(trials, searching=searching)
    if min(*steps, trials.duration, time_in_ms(reference_dt, "reference_dt", 1.0)) < 1e-9:
        raise InputError("the steps and the duration of a comparison must be positive")
    methods = given_methods or choices.default_methods(trials, searching=searching)
    if not trials.network.populations:
        raise InputError("this network has only spike sources, which no method or step affects")

    if reference_dt is None:
        first_step = choices.first_reference_step(trials, steps, on_ladder=searching and not given_steps)
    else:
        first_step = 2 * time_in_ms(reference_dt, "reference_dt")  # the user names the finer of its two runs
    if duration is None:
        trials.duration = choices.affordable_duration(trials, first_step)
    trials.sample_at([*steps, first_step])
    if trials.every > max(trials.duration / 4, 2 * steps[0], 10):
        raise InputError(
            f"dt: these steps meet only every {trials.every:g} ms. Choose steps with a short common multiple"
        )

    study = Study(trials, make_reference(trials, first_step))
    best = None
    notes: list[str] = []
    if goal:
        best, notes = study.recommend(methods, steps, goal)
    else:
        for name, step in itertools.product(methods, steps):
            study.attempt(name, step)
    study.add_orders()
    return _outcome(study, best, notes)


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
    if other is None and not isinstance(source, Result):
        with notebook_progress() as progress:
            return compare_config(
                load_config(source, overrides),
                dt=dt,
                method=method,
                tolerance=tolerance,
                duration=duration,
                reference_dt=reference_dt,
                progress=progress,
            )
    if other is None or not isinstance(source, Result | str | os.PathLike):
        raise InputError("compare takes one config, or two results")
    for_a_config = {
        "dt": dt,
        "method": method,
        "tolerance": tolerance,
        "duration": duration,
        "reference_dt": reference_dt,
        "overrides": overrides,
    }
    for name, value in for_a_config.items():
        if value is not None:
            raise InputError(f"{name} applies to a config. Two results are compared as they are")
    return compare_results(source, other)
