"""`hhstream fit`."""

import signal
import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from hhstream.cli import console
from hhstream.errors import Interrupted

_SECONDS_BETWEEN_LINES = 10  # of progress, where there is no terminal


def _logger() -> Callable[[float, float, str], None]:
    due = time.monotonic() + _SECONDS_BETWEEN_LINES

    def log(done: float, total: float, text: str) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _SECONDS_BETWEEN_LINES
            console.tell(text)

    return log


def command(
    config: console.ConfigArgument,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="DIR", help="Default: the config's name, with _fit.")
    ] = None,
    settings: console.SetOption = None,
    most_time: Annotated[str | None, typer.Option("--time", metavar="T", help="A budget, such as 60s or 2h.")] = None,
    evaluations: Annotated[int | None, typer.Option(metavar="N", min=1, help="A budget of candidates.")] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", min=0, help="Of the search. Default: run.seed.")] = None,
    resume: Annotated[bool, typer.Option("--resume", hidden=True)] = False,  # as for `run`; a fit always resumes
    force: Annotated[bool, typer.Option("--force", "-f", help="Start afresh, and replace existing output.")] = False,
    no_mpi: Annotated[bool, typer.Option("--no-mpi", help="Run alone, even under mpiexec or srun.")] = False,
    quiet: console.QuietOption = False,
    as_json: console.JsonOption = False,
) -> None:
    """Fit a model's parameters to recordings or to targets.

    A fit that was cut short goes on where it was, if you give the same command again.
    """
    began = time.perf_counter()
    from hhstream.config.overrides import parse_setting
    from hhstream.fitting.description import read_description
    from hhstream.fitting.fitting import free_folder, run_fit
    from hhstream.fitting.outcome import CONFIG, ERRORS, FIGURE, SOLUTIONS
    from hhstream.program.team import Team

    team = Team() if no_mpi else console.join_team()
    overrides = [parse_setting(setting) for setting in settings or ()]
    for path, value in {"fit.budget.time": most_time, "fit.budget.evaluations": evaluations, "fit.seed": seed}.items():
        if value is not None:
            overrides.append(parse_setting(f"{path}={value}"))
    description = read_description(config, overrides)
    folder = output or (Path(f"{config.stem}_fit") if force else free_folder(config.stem, description))
    console.refuse_overwriting(folder / CONFIG, [config, description.model.network_file])

    is_silent = quiet or not team.leads
    with console.progress_bar("fitting", quiet=is_silent) as bar:
        progress = bar or (None if is_silent else _logger())
        try:
            result = run_fit(description, folder, force=force, team=team, began=began, progress=progress)
        except KeyboardInterrupt as stop:
            message = f"interrupted. The same command{', without --force,' * force} goes on from {folder}"
            raise Interrupted(getattr(stop, "signal_number", signal.SIGINT), message) from None
    if as_json and team.leads:
        console.print_json(result.to_dict())
    elif not is_silent:
        print(f"{result}\nWrote {CONFIG}, {SOLUTIONS}, {ERRORS} and {FIGURE} in {folder}")
