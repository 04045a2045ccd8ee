"""Running a config once for each combination of some values, on all cores."""

import hashlib
import itertools
import multiprocessing
import os
import re
import signal
import threading
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hhstream.analysis.export import file_safe
from hhstream.analysis.measuring.statistics import analyze
from hhstream.config.document import Document, dump_yaml
from hhstream.config.loading import Config, load_config
from hhstream.config.overrides import parse_setting
from hhstream.config.units import NUMBER, with_shared_unit
from hhstream.engine.checkpoint import file_digests
from hhstream.engine.runner import run_to_file
from hhstream.engine.simulation import prepare
from hhstream.errors import HHStreamError, InputError, Interrupted, collected_warnings
from hhstream.program.team import Team
from hhstream.resources import usable_cores
from hhstream.results.reader import load

MOST_RUNS = 100_000
_RANGE = re.compile(rf"({NUMBER.pattern}):({NUMBER.pattern})(?::({NUMBER.pattern}))?\s*([^\s:0-9].*)?")


@dataclass
class Run:
    """One combination. `status` is done, skipped (it was done before) or failed."""

    values: dict[str, Any]
    config: Config | None = None
    path: Path | None = None
    status: str = "failed"
    message: str = ""
    populations: dict[str, dict[str, Any]] = field(default_factory=dict)


def parse_variation(text: str) -> tuple[str, list[Document]]:
    """Read PATH=A,B,C or PATH=FIRST:LAST[:STEP] [UNIT], which includes both ends."""
    path, _, listed = text.partition("=")
    path, document = parse_setting(f"{path}=[{listed}]" if listed.strip() else path, "--vary")
    span, values = _RANGE.fullmatch(listed.strip()), document.data
    if span and not path.endswith(".cells"):
        first, last, step = float(span[1]), float(span[2]), float(span[3] or 1)
        if not step or not 0 <= (last - first) / step < MOST_RUNS:
            raise InputError(
                f"--vary {text}: FIRST:LAST:STEP must lead from FIRST to LAST in at most {MOST_RUNS:,} steps"
            )
        numbers = [float(f"{first + n * step:.12g}") for n in range(int((last - first) / step + 1e-9) + 1)]
        values = [int(number) if number.is_integer() else number for number in numbers]
        values = [f"{value} {span[4]}" for value in values] if span[4] else values
    values = with_shared_unit(values)
    if repeated := [value for n, value in enumerate(values[:1000]) if value in values[:n]]:
        raise InputError(f"--vary {text}: {repeated[0]} is listed twice")
    return path, [Document(value, {(): document.origins[()]}) for value in values]


def plan_runs(config: Config, variations: list[str], folder: Path, *, one_thread: bool) -> list[Run]:
    """Name each run after its whole config and its data files, so that only an unchanged one is skipped."""
    axes = dict(map(parse_variation, variations))
    if len(axes) < len(variations):
        raise InputError("--vary names one path twice. List all its values in one option")
    combinations = list(itertools.islice(itertools.product(*axes.values()), MOST_RUNS + 1))
    if len(combinations) > MOST_RUNS:
        raise InputError(f"a sweep has at most {MOST_RUNS:,} runs")
    runs = []
    for combination in combinations:
        runs.append(run := Run({path: value.data for path, value in zip(axes, combination, strict=True)}))
        try:
            varied = load_config(config, list(zip(axes, combination, strict=True)))
            digest = hashlib.sha256(f"{dump_yaml(varied.resolved())}{file_digests(varied)}".encode()).hexdigest()[:10]
            label = "_".join(f"{path.rpartition('.')[2]}={value}" for path, value in run.values.items())
            run.path = folder / f"{file_safe(label.replace(' ', ''))[:80]}-{digest}.h5"
            run.config = (
                load_config(varied, {"run.threads": 1}) if one_thread and varied.run.threads == "auto" else varied
            )
        except InputError as error:
            run.message = str(error)
    if all(run.config is None for run in runs):
        raise InputError(runs[0].message)
    return runs


def _is_finished(path: Path) -> bool:
    with suppress(InputError), load(path) as result:
        return result.complete
    return False


def _work(document: Document, path: Path, window: dict[str, Any]) -> tuple[str, str, dict[str, Any]]:
    """Run and analyse one combination, in a worker process."""
    try:
        with collected_warnings() as notes:
            finished = _is_finished(path)
            if not finished:
                run_to_file(load_config(document), path, force=True, resume=True)
            message = "; ".join(dict.fromkeys(notes))
        return "skipped" if finished else "done", message, analyze(path, **window).populations
    except (HHStreamError, Interrupted, MemoryError, OSError) as error:
        return "failed", str(error) or type(error).__name__, {}


def _start_worker() -> None:
    """Ignore Ctrl-C between runs, and stop when the sweep itself is killed."""

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=follow_parent, daemon=True).start()


def _new_worker() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start_worker)


def execute(
    runs: list[Run], jobs: int | None, window: dict[str, Any], progress: Callable[[int, int], None] | None
) -> None:
    """Fill in the runs. Each worker is a pool of its own, so that one that is killed fails one run only."""
    waiting = [run for run in runs if run.config and run.path]
    first = next((run for run in waiting if run.path and not _is_finished(run.path)), None)
    if first and first.config:  # fill the kernel cache once, before every worker would
        with suppress(HHStreamError), collected_warnings():
            prepare(first.config, Team())[0].close()
    idle = [_new_worker() for _ in range(min(jobs or usable_cores(), len(waiting)))]
    busy: dict[Future[Any], tuple[ProcessPoolExecutor, Run]] = {}
    try:
        while waiting or busy:
            while waiting and idle:
                worker, run = idle.pop(), waiting.pop(0)
                assert run.config and run.path
                busy[worker.submit(_work, run.config.document, run.path, window)] = worker, run
            if progress:
                progress(len(runs) - len(waiting) - len(busy), len(runs))
            for future in wait(busy, return_when=FIRST_COMPLETED).done:
                worker, run = busy.pop(future)
                try:
                    run.status, run.message, run.populations = future.result()
                except BrokenProcessPool:
                    run.message, worker = "its process was killed, perhaps for lack of memory", _new_worker()
                idle.append(worker)
    finally:
        if busy:
            for child in multiprocessing.active_children():
                child.terminate()  # a run in progress saves a checkpoint first
        for worker in [*idle, *(worker for worker, _ in busy.values())]:
            worker.shutdown(cancel_futures=True)
