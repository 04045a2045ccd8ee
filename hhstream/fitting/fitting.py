"""`hhstream.fit`: from a config to the best fit, its checks and its files."""

import itertools
import math
import os
import time
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from hhstream.config.loading import Config, load_config
from hhstream.engine.mpi import launched_team
from hhstream.engine.notebook import notebook_progress
from hhstream.errors import InputError, SimulationError, needs, warn
from hhstream.fitting import scrutiny
from hhstream.fitting.description import Description, FitSource, read_description
from hhstream.fitting.features import FeatureObjective
from hhstream.fitting.journal import JOURNAL, Journal, belongs_to, read_entries
from hhstream.fitting.outcome import CONFIG, FitResult
from hhstream.fitting.problem import Problem
from hhstream.fitting.scrutiny import Estimate
from hhstream.fitting.search import History, Progress, Search
from hhstream.fitting.space import Floats, Space
from hhstream.fitting.traces import TraceObjective
from hhstream.program.team import Team


def _holds_another_fit(folder: Path, fingerprint: str) -> bool:
    has_files = (folder / JOURNAL).exists() or (folder / CONFIG).exists()
    return has_files and not belongs_to(folder / JOURNAL, fingerprint)


def free_folder(stem: str, description: Description) -> Path:
    """Return the first of STEM_fit, STEM_fit_2, ... that does not hold some other fit."""
    fingerprint = description.fingerprint()
    folders = (Path(f"{stem}_fit" + (f"_{number}" if number > 1 else "")) for number in itertools.count(1))
    return next(folder for folder in folders if not _holds_another_fit(folder, fingerprint))


def _open_journal(folder: Path | None, description: Description, team: Team, *, force: bool) -> Journal:
    """Only the leading rank touches the folder."""
    fingerprint = description.fingerprint()
    path = folder / JOURNAL if folder and team.leads else None
    entries = []
    if path and not force:
        if _holds_another_fit(path.parent, fingerprint):
            raise InputError(
                f"{folder} holds a fit of another config, other data or another version. "
                "Choose another folder, or replace it with --force"
            )
        entries = read_entries(path) if path.exists() else []
    if path:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    return Journal(path, fingerprint, team.gather_all(entries)[0])


def _fitted_config(description: Description, problem: Problem, point: Floats) -> Config:
    """Return the model with the fitted values.

    A lone cell with no inputs would only rest, so it gets a copy for each fitted sweep of the first recording.
    """
    settings = problem.space.settings(point)
    network = description.model.network
    first = problem.objectives[0]
    if isinstance(first, TraceObjective | FeatureObjective):
        replay = first.replay
        population = replay.experiment.population
        if not description.has_duration:
            settings["run.duration"] = replay.duration
        is_alone = len(network.populations) == 1 and network.populations[population].size == 1
        if is_alone and not (network.inputs or network.projections or network.populations[population].positions):
            inputs: list[object] = []
            for number in range(len(replay.sweeps)):
                inputs += [each | {"cells": [number]} for each in replay.inputs(number)]
            settings |= {f"populations.{population}.size": len(replay.sweeps), "inputs": inputs} | replay.by_sweep()
            if not description.model.record.traces:
                settings["record.traces"] = [replay.trace]
    return load_config(description.model, settings)


def starting_config(description: Description) -> Config:
    """Find the mistakes in a fit that need no simulation, and return the config of its first candidate."""
    space = Space(description)
    with Problem(description, space, Team(), held_out=True), Problem(description, space, Team()) as problem:
        return _fitted_config(description, problem, space.start)


def _warnings(estimates: dict[str, Estimate], result: FitResult, dt: float, notes: list[str]) -> list[str]:
    messages = [f"in the best fit, {note}" for note in dict.fromkeys(notes)]
    if bounded := [f"{name} ({each.bound})" for name, each in estimates.items() if each.bound]:
        messages.append(f"at a bound: {', '.join(bounded)}. Widen the range, or see what the model lacks")
    if loose := [name for name, each in estimates.items() if not each.is_determined]:
        messages.append(f"the data do not determine {', '.join(loose)}: very different values fit nearly as well")
    if lacking := [score.name for score in result.scores if not score.held_out and math.isnan(score.got)]:
        messages.append(f"the best fit lacks {', '.join(dict.fromkeys(lacking))} somewhere, and got the penalty there")
    if scrutiny.leans_on_the_step(result.loss, result.finer_step_loss, least_squares=result._is_least_squares):
        messages.append(
            f"the fit leaned on the error of its step: the loss is {result.loss:.3g} at {dt:g} ms, but "
            f"{result.finer_step_loss:.3g} at {dt / scrutiny.FINER:g} ms. Fit again with a smaller run.dt"
        )
    return messages


def _scrutinised(description: Description, problem: Problem, others: Problem, history: History) -> FitResult:
    """Run the best point again on the fitted sweeps, on the held-out `others`, and at a smaller step."""
    space = problem.space
    best = history.final.best.point
    loss, report = problem.report(best)
    notes = problem.notes
    if loss is None or math.isinf(loss):
        raise SimulationError(f"the best candidate cannot be simulated again: {next(iter(notes), 'it diverges')}")
    held_out_loss, held_out = others.report(best)
    finer_run = {"dt": description.model.run.dt / scrutiny.FINER, "precision": "float64"}
    if description.model.run.refine:
        finer_run["refine.tolerance"] = max(description.model.run.refine.tolerance / scrutiny.FINER**2, 1e-6)
    with Problem(description, space, problem.team, run=finer_run) as finer:
        finer_step_loss = float(finer.losses(best[None])[0])

    good = scrutiny.good_candidates(history.final, loss, least_squares=problem.is_least_squares)
    estimates = scrutiny.estimates(problem, space, good)
    result = FitResult(
        parameters={name: each.value for name, each in estimates.items()},
        loss=loss,
        held_out_loss=held_out_loss,
        finer_step_loss=finer_step_loss,
        evaluations=history.evaluations,
        seconds=0.0,
        converged=history.converged,
        estimates=estimates,
        scores=report.scores + held_out.scores,
        warnings=[],
        config=_fitted_config(description, problem, best).resolved(),
        _space=space,
        _solutions=scrutiny.distinct(good),
        _overlays=report.overlays + held_out.overlays,
        _history=history,
        _is_least_squares=problem.is_least_squares,
    )
    return replace(result, warnings=_warnings(estimates, result, description.model.run.dt, notes))


def run_fit(
    description: Description, folder: Path | None, *, force: bool, team: Team, began: float, progress: Progress | None
) -> FitResult:
    """Search, check the best fit, and write the files. `began` is when the user's wait did, on perf_counter."""
    needs("cmaes", "fit")
    space = Space(description)
    with ExitStack() as stack:
        problem = rough = stack.enter_context(Problem(description, space, team))
        others = stack.enter_context(Problem(description, space, team, held_out=True))  # so that its mistakes show now
        if rough_description := description.rough():
            rough = stack.enter_context(Problem(rough_description, space, team))
        journal = _open_journal(folder, description, team, force=force)
        search = Search(problem, rough, description.fit, journal, began, progress)
        history = search.run(description.seed)
        if progress:
            progress(1.0, 1.0, "checking the best fit")
        result = replace(_scrutinised(description, problem, others, history), folder=folder)
    if folder and team.leads:
        result._write(folder)
    for message in result.warnings if team.leads else ():
        warn(message)
    return replace(result, seconds=time.perf_counter() - search.began)


def fit(
    config: FitSource,
    output: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, object] | None = None,
    force: bool = False,
    mpi: bool = False,
) -> FitResult:
    """Fit the parameters that a config's `fit` names to its recordings or its targets.

    Args:
        config: the path of a YAML file, or the same content as a dict.
        output: a folder for the fitted config, the tables and the figure. A fit that was cut short resumes from it.
        overrides: maps dotted paths to values that replace them, such as `{"fit.budget.time": "60 s"}`.
        force: whether to start afresh, and replace what that folder holds.
        mpi: whether to share out the candidates among the ranks of mpiexec or srun. Every rank gets the result.

    Example:
        best = hhstream.fit("fit.yaml", overrides={"fit.seed": 1})
        result = hhstream.run(best.config)
    """
    began = time.perf_counter()
    team = launched_team() if mpi else Team()
    description = read_description(config, overrides)
    with notebook_progress() as bar:

        def progress(done: float, total: float, text: str) -> None:
            if bar:
                bar(100 * done, 100 * total, text, "%")

        folder = None if output is None else Path(output)
        return run_fit(description, folder, force=force, team=team, began=began, progress=progress)
