"""Doing the runs of a sweep on all cores: in batches where their values allow it, and otherwise one by one."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from hhstream.analysis.measuring.statistics import analyze
from hhstream.analysis.sweep_batches import Job, plan_jobs
from hhstream.analysis.sweep_runs import Measures, Run, Status, parse_variation, plan_runs
from hhstream.batch.files import write_member
from hhstream.batch.members import read_table
from hhstream.batch.running import Runner
from hhstream.batch.variation import Variation
from hhstream.config.document import Document
from hhstream.config.loading import Config, load_config
from hhstream.engine.runner import run_to_file
from hhstream.engine.simulation import prepare
from hhstream.errors import HHStreamError, InputError, Interrupted, collected_warnings
from hhstream.network.recording.selection import warn_of_rounded_times
from hhstream.program.team import Team
from hhstream.resources import usable_cores
from hhstream.results.reader import load

__all__ = ["Run", "execute", "parse_variation", "plan_runs"]

Window = Mapping[str, float]  # the `start` and `stop` of `analyze`, where they are given
_FAILURES = (HHStreamError, Interrupted, MemoryError, OSError)


class _Order(NamedTuple):
    """A run, as it is sent to a worker. That validates the config again, which is cheaper than to send it whole."""

    document: Document
    path: Path
    values: dict[str, object]


class _Outcome(NamedTuple):
    status: Status
    message: str
    populations: dict[str, Measures]


def _is_finished(path: Path) -> bool:
    with suppress(InputError), load(path) as result:
        return result.complete
    return False


def _measured(path: Path, window: Window, status: Status, notes: list[str]) -> _Outcome:
    populations = analyze(path, start=window.get("start"), stop=window.get("stop")).populations
    return _Outcome(status, "; ".join(dict.fromkeys(notes)), populations)


def _failure(error: BaseException) -> _Outcome:
    return _Outcome(Status.FAILED, str(error) or type(error).__name__, {})


def _run_alone(order: _Order, window: Window) -> _Outcome:
    try:
        if _is_finished(order.path):
            return _measured(order.path, window, Status.SKIPPED, [])
        with collected_warnings() as notes:
            run_to_file(load_config(order.document), order.path, force=True, resume=True)
        return _measured(order.path, window, Status.DONE, notes)
    except _FAILURES as error:
        return _failure(error)


def _run_as_batch(orders: list[_Order], names: list[str], window: Window) -> list[_Outcome | None]:
    """A member that fails gets None. Its own run then says why, and keeps what it recorded until then."""
    try:
        config = load_config(orders[0].document)
        table = read_table({name: [order.values[name] for order in orders] for name in names}, names)
        runner = Runner(Variation(config, names), tolerant=True, keeps_checkpoints=True)
        with closing(runner), collected_warnings() as common_notes:
            warn_of_rounded_times(config)
            results = runner.run_quietly(table)
    except _FAILURES:
        return [None] * len(orders)
    outcomes: list[_Outcome | None] = []
    for member, order in enumerate(orders):
        if results.failed[member]:
            outcomes.append(None)
            continue
        notes = common_notes + [message for message, members in results.warnings.items() if member in members]
        try:
            write_member(results, member, load_config(order.document), order.path)
            outcomes.append(_measured(order.path, window, Status.DONE, notes))
        except _FAILURES as error:
            outcomes.append(_failure(error))
    return outcomes


def _work(orders: list[_Order], names: list[str], window: Window) -> list[_Outcome | None]:
    """Do one job, in a worker process."""
    return [_run_alone(orders[0], window)] if len(orders) == 1 else _run_as_batch(orders, names, window)


def _start_worker() -> None:
    """Ignore Ctrl-C between runs, and stop when the sweep itself is killed."""

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=follow_parent, daemon=True).start()


def _new_worker() -> ProcessPoolExecutor:
    """Each worker is a pool of its own, so that one that is killed takes only its own job with it."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start_worker)


def _submit(job: Job, worker: ProcessPoolExecutor, window: Window) -> Future[list[_Outcome | None]]:
    orders = []
    for run in job.runs:
        assert run.config and run.path
        orders.append(_Order(run.config.written, run.path, run.values))
    return worker.submit(_work, orders, job.names, window)


def _fill_kernel_cache(config: Config) -> None:
    """Compile once, before every worker would."""
    with suppress(HHStreamError), collected_warnings():
        stepper, _ = prepare(config, Team())
        stepper.close()


def _first_jobs(runs: list[Run], workers: int) -> list[Job]:
    """A run that has a file already goes alone: it is skipped, or resumed from its checkpoint."""
    valid = [run for run in runs if run.config and run.path]
    begun = [run for run in valid if run.path and run.path.exists()]
    fresh = plan_jobs([run for run in valid if run.path and not run.path.exists()], workers)
    alone = [job.runs[0].config for job in fresh if len(job.runs) == 1]
    if len(alone) > 1 and alone[0]:
        _fill_kernel_cache(alone[0])
    return fresh + [Job([run], []) for run in begun]


def _take_in(job: Job, outcomes: list[_Outcome | None]) -> list[Job]:
    """Fill in a job's runs, and return jobs for those that have to be tried alone."""
    again = []
    for run, outcome in zip(job.runs, outcomes, strict=True):
        if outcome is None:
            again.append(Job([run], []))
        else:
            run.status, run.message, run.populations = outcome
    return again


def execute(runs: list[Run], jobs: int | None, window: Window, progress: Callable[[int, int], None] | None) -> None:
    """Do the runs, `jobs` at a time or one job for each core, and fill in what each gave."""
    workers = jobs or usable_cores()
    waiting = _first_jobs(runs, workers)
    idle = [_new_worker() for _ in range(min(workers, len(runs)))]  # a process starts with its first job
    busy: dict[Future[list[_Outcome | None]], tuple[ProcessPoolExecutor, Job]] = {}
    try:
        while waiting or busy:
            while waiting and idle:
                worker, job = idle.pop(), waiting.pop(0)
                busy[_submit(job, worker, window)] = worker, job
            if progress:
                unfinished = waiting + [job for _, job in busy.values()]
                progress(len(runs) - sum(len(job.runs) for job in unfinished), len(runs))
            for future in wait(busy, return_when=FIRST_COMPLETED).done:
                worker, job = busy.pop(future)
                try:
                    outcomes = future.result()
                except BrokenProcessPool:
                    killed = _Outcome(Status.FAILED, "its process was killed, perhaps for lack of memory", {})
                    outcomes = [killed] if len(job.runs) == 1 else [None] * len(job.runs)
                    worker = _new_worker()
                waiting += _take_in(job, outcomes)
                idle.append(worker)
    finally:
        if busy:
            for child in multiprocessing.active_children():
                child.terminate()  # a run that goes alone saves a checkpoint first
        for worker in idle + [worker for worker, _ in busy.values()]:
            worker.shutdown(cancel_futures=True)
