"""Compiling several kernels at once.

The caller traces kernels, which takes Python. Meanwhile a thread takes them through LLVM, which does not. llvmlite lets
only one thread in at a time, so further cores each need a worker process. One is started only when enough work is
waiting to repay its start. A worker that fails costs time and nothing more: its job is done here instead.
"""

import os
import pickle
import subprocess
import sys
import threading
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue
from typing import NamedTuple, Self

from hhstream.backends.cpu import machine_code
from hhstream.backends.cpu.machine_code import Effort, Host
from hhstream.resources import usable_cores

_MOST_WORKERS = 7
# Work is counted in lines of LLVM text, each of which takes about 0.1 ms.
_LINES_A_KERNEL = 150  # the cost of a kernel that does nothing
_LINES_A_WORKER = 2500  # twice the cost of starting one


class _Job(NamedTuple):
    text: str
    effort: Effort
    lines: int
    code: Future[bytes]


def spare_cores() -> int:
    """Return how many workers may be started. MPI's ranks and a sweep's processes fill the cores themselves."""
    multiprocessing = sys.modules.get("multiprocessing")
    is_one_of_many = "mpi4py.MPI" in sys.modules or (multiprocessing and multiprocessing.parent_process())
    is_plain_python = Path(sys.executable or "").name.lower().startswith("python")  # and not a program that embeds it
    return min(usable_cores() - 1, _MOST_WORKERS) if is_plain_python and not is_one_of_many else 0


class Compilers:
    """A pool that turns LLVM text into object code. Leaving its `with` block ends all threads and processes."""

    def __init__(self, host: Host, most_workers: int) -> None:
        self.host = host
        self.most_workers = most_workers
        self.workers: list[subprocess.Popen[bytes]] = []
        self._jobs: list[_Job] = []
        self._queue: SimpleQueue[_Job | None] = SimpleQueue()
        self._threads: list[threading.Thread] = []
        self._here = threading.Lock()  # held while this process compiles

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for job in self._jobs:
            job.code.cancel()
        self._jobs = []
        for worker in self.workers:
            worker.kill()
        for _thread in self._threads:
            self._queue.put(None)
        for thread in self._threads:
            thread.join()
        for worker in self.workers:
            with suppress(OSError), worker:  # closes its pipes, and waits for it
                pass

    def submit(self, text: str, effort: Effort) -> Future[bytes]:
        job = _Job(text, effort, _LINES_A_KERNEL + text.count("\n"), Future())
        self._jobs.append(job)
        if not self._threads and not self._start_thread(None):
            self._take(job, None)
            return job.code
        self._queue.put(job)
        unfinished = [each.lines for each in self._jobs if not each.code.done()]
        to_share = sum(unfinished) - max(unfinished, default=0)  # no worker can help with the largest
        if len(self.workers) < min(self.most_workers, to_share // _LINES_A_WORKER):
            self._start_worker()
        return job.code

    def _start_thread(self, worker: subprocess.Popen[bytes] | None) -> bool:
        thread = threading.Thread(target=self._serve, args=[worker], name="hhstream compiler")
        try:
            thread.start()
        except RuntimeError:  # the system allows no more threads
            return False
        self._threads.append(thread)
        return True

    def _start_worker(self) -> None:
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(str(folder) for folder in sys.path if folder)}
        try:
            worker = subprocess.Popen(
                [sys.executable, "-P", machine_code.__file__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=environment,
            )
        except OSError:
            self.most_workers = 0
            return
        self.workers.append(worker)
        self._start_thread(worker)

    def _serve(self, worker: subprocess.Popen[bytes] | None) -> None:
        """Take jobs for a worker, once it is ready, or else for this process."""
        if worker and _answer_of(worker) is None:
            return
        while job := self._queue.get():
            self._take(job, worker)

    def _take(self, job: _Job, worker: subprocess.Popen[bytes] | None) -> None:
        if not job.code.set_running_or_notify_cancel():
            return
        request = (job.text, self.host, int(job.effort))
        try:
            code = _answer_of(worker, request) if worker else None
            if code is None and self._jobs:  # with no jobs, the pool is closing
                with self._here:
                    code = machine_code.object_code(*request)
            job.code.set_result(code or b"")
        except BaseException as error:
            job.code.set_exception(error)


def _answer_of(worker: subprocess.Popen[bytes], request: object = None) -> bytes | None:
    """Send a worker a request, if there is one, and return its next answer. It is None if the worker has failed."""
    assert worker.stdin and worker.stdout
    try:
        if request:
            pickle.dump(request, worker.stdin)
            worker.stdin.flush()
        answer = pickle.load(worker.stdout)
    except Exception:  # it has ended, or something else has written to its output
        worker.kill()
        return None
    return answer if isinstance(answer, bytes) else None
