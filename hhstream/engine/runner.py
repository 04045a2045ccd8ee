"""A whole run: from a config to a result, with checkpoints, signals and progress."""

import os
import shutil
import time
from collections import Counter, deque
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hhstream.config.loading import Config, ConfigLike, load_config
from hhstream.engine import checkpoint
from hhstream.engine.estimates import estimate
from hhstream.engine.interrupts import Requests, deferred_checkpoint_signal, deferred_stop_signals
from hhstream.engine.notebook import notebook_progress, shown_in_a_notebook
from hhstream.engine.simulation import prepare
from hhstream.engine.stepper import Stepper
from hhstream.errors import DivergenceError, InputError, Interrupted, warn
from hhstream.network.recording.selection import steps_to_cover, total_steps, warn_of_rounded_times
from hhstream.program.team import Team
from hhstream.resources import MemoryBudget, readable_size
from hhstream.results.memory import collect
from hhstream.results.output import Output
from hhstream.results.reader import load
from hhstream.results.result import Result
from hhstream.results.stretch import Description

CHECKPOINT_SECONDS = 180.0  # of wall time, unless the config sets checkpoint_every
Progress = Callable[[float, float], None]  # simulated ms so far, and in all


@dataclass
class Report:
    """What one call of `run_to_file` did. A resumed run counts from where it resumed."""

    path: Path
    sizes: dict[str, int]
    start: float  # ms
    stop: float
    steps: int
    cells: int  # those that are simulated, so not the spike sources
    threads: int
    hardware: str
    setup_seconds: float
    loop_seconds: float = 0.0
    spikes: Counter[str] = field(default_factory=Counter)


def _require_disk(config: Config, stepper: Stepper, steps: int, output: Output) -> None:
    """Refuse a run whose traces cannot fit on the disk. With compression their size is not known."""
    sizes = estimate(stepper.plan, steps)
    free = shutil.disk_usage(output.folder).free
    if config.record.compression == "none" and sizes.traces + sizes.checkpoint > free:
        raise (config.place / "record" / "traces").error(
            f"the output needs about {readable_size(sizes.file)}, but {output.path.parent} has {readable_size(free)} "
            "free. Record fewer cells, or less often with 'every'"
        )


class _FileRun:
    """A run that streams to a file, with its checkpoints. Only the leading process has an `output`."""

    def __init__(self, config: Config, team: Team, output: Output | None, stepper: Stepper, digests: list[str]) -> None:
        self.config = config
        self.team = team
        self.output = output
        self.stepper = stepper
        self.digests = digests
        self.total = total_steps(config)
        self.committed_at = time.monotonic()
        every = config.run.checkpoint_every
        self.every = every and steps_to_cover(every, config.run.dt, config.place / "run" / "checkpoint_every")

    def commit(self, step: int, *, resumable: bool = True) -> Path | None:
        """Put the first `step` steps on disk, with a checkpoint if `resumable`. Every process learns the path."""
        arrays = checkpoint.save(self.stepper, self.digests) if resumable else []
        complete = resumable and step == self.total
        where = self.output.commit(step, arrays, complete=complete) if self.output else None
        deque(arrays, maxlen=0)  # the other processes hand over their parts
        self.committed_at = time.monotonic()
        return self.team.gather_all(where)[0]

    def loop(self, report: Report, progress: Progress | None, requests: Requests) -> None:
        """Run to the end. Commit whenever a checkpoint is due, a signal asks for one, or the run diverges."""
        stepper = self.stepper
        dt = self.config.run.dt
        while (written := stepper.state.step) < self.total:
            stop = min(self.total, (written // self.every + 1) * self.every) if self.every else self.total
            stop_signal = 0
            try:
                for batch in stepper.advance(int(stop) - written):
                    if self.output:
                        self.output.append(batch)
                    written = batch.last
                    report.spikes.update({name: len(times) for name, (times, _) in batch.spikes.items()})
                    if progress:
                        progress(written * dt, self.total * dt)
                    due = not self.every and time.monotonic() - self.committed_at > CHECKPOINT_SECONDS
                    due = requests.take_checkpoint_request() or due
                    # All processes have to pause at the same step, so they act on each other's requests.
                    signals, dues = zip(*self.team.gather_all((requests.stop_signal, due)), strict=True)
                    stop_signal = max(signals)
                    if stop_signal or any(dues):
                        stepper.pause()
            except DivergenceError as error:
                where = self.commit(written, resumable=False)
                raise DivergenceError(
                    f"{error}\nThe first {written * dt:g} ms are in {where}, marked incomplete"
                ) from None
            if written < self.total:
                where = self.commit(written)
                if stop_signal:
                    raise Interrupted(
                        stop_signal, f"stopped at {written * dt:g} ms and saved to {where}. Continue with --resume"
                    )
        self.commit(self.total)


def run_to_file(
    config: Config,
    path: Path,
    *,
    force: bool = False,
    resume: bool = False,
    progress: Progress | None = None,
    team: Team | None = None,
) -> Report:
    """Simulate, and stream what is recorded to `path`."""
    began = time.perf_counter()
    team = team or Team()
    with ExitStack() as stack:
        output = None
        previous = None
        first = None
        requests = Requests()
        stack.enter_context(deferred_checkpoint_signal(requests))
        total = total_steps(config)
        digests = []
        if team.leads:
            warn_of_rounded_times(config)
            digests = checkpoint.file_digests(config)
            output = stack.enter_context(closing(Output(path, force=force, resume=resume)))
            previous = output.previous
            first = _first_step(config, previous, digests, force=force)
        previous, first = team.gather_all((previous, first))[0]
        stepper, description = prepare(config, team)
        stack.enter_context(closing(stepper))
        if previous and first is not None:
            checkpoint.restore(stepper, previous)
        if output:
            _require_disk(config, stepper, total - stepper.state.step, output)
            output.start(description, total, continuing=first is not None)
        report = _report(path, description, stepper, total, time.perf_counter() - began)
        with deferred_stop_signals(requests):
            if first != total or previous != path:
                _FileRun(config, team, output, stepper, digests).loop(report, progress, requests)
        report.loop_seconds = time.perf_counter() - began - report.setup_seconds
    return report


def _first_step(config: Config, previous: Path | None, digests: list[str], *, force: bool) -> int | None:
    """Return the step to resume from, or None to start afresh."""
    try:
        reached = checkpoint.reached_by(previous, config, digests) if previous else None
        if reached and reached.step > total_steps(config):
            so_far = f"{previous} already reaches {reached.step * config.run.dt:g} ms"
            raise (config.place / "run" / "duration").error(f"{so_far}. Ask for more, or start again with --force")
    except InputError:
        if not force:
            raise
        return None
    if reached and not reached.has_checkpoint:
        warn(
            f"{previous} has no checkpoint, so the run starts again at 0 ms. The file stays until that run is complete"
        )
        return None
    return reached.step if reached else None


def _report(path: Path, description: Description, stepper: Stepper, total: int, setup_seconds: float) -> Report:
    """Start the report of a run that is about to go on to step `total`."""
    first = stepper.state.step
    dt = description.dt
    cells = sum(
        population.size for name, population in stepper.plan.network.populations.items() if name in description.sizes
    )
    spikes = Counter(dict.fromkeys(description.recording.spikes, 0))
    threads = stepper.backend.threads
    ranks = stepper.team.share.ranks
    hardware = "a GPU" if stepper.plan.run.backend == "gpu" else f"{threads} thread{'s' if threads > 1 else ''}"
    if ranks > 1:
        hardware += f" in each of {ranks} ranks"
    return Report(
        path=path,
        sizes=description.sizes,
        start=first * dt,
        stop=total * dt,
        steps=total - first,
        cells=cells,
        threads=threads,
        hardware=hardware,
        setup_seconds=setup_seconds,
        spikes=spikes,
    )


def run(
    config: ConfigLike,
    output: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    force: bool = False,
    resume: bool = False,
) -> Result:
    """Simulate a config.

    Args:
        config: the path of a YAML file, or the same content as a dict.
        output: the HDF5 file that the result streams to. Without one, the result is kept in memory.
        overrides: maps dotted paths to the values that replace them, as `--set` does.
        force: whether to replace an existing output.
        resume: whether to continue an existing output from its checkpoint.

    Example:
        result = hhstream.run("configs/cobahh.yaml", overrides={"run.duration": "200 ms"})
        spikes = result.spikes("exc")
    """
    settings = load_config(config, overrides)
    if output is not None:
        with notebook_progress() as progress:
            run_to_file(settings, Path(output), force=force, resume=resume, progress=progress)
        return load(output)
    if resume:
        raise InputError("resume needs the output file to continue. Give its path as `output`")
    steps = total_steps(settings)
    warn_of_rounded_times(settings)
    stepper, description = prepare(settings, Team())
    with closing(stepper):
        sizes = estimate(stepper.plan, steps)
        MemoryBudget().claim(
            sizes.memory + sizes.traces, "the traces kept in memory (no output file)", settings.place / "record"
        )
        stretches = shown_in_a_notebook(stepper.advance(steps), range(steps), settings.run.dt)
        result = collect(description, 0, steps, stretches)
        result._learned = {number: stepper.weights(number) for number in range(len(stepper.program.learners))}
        return result
