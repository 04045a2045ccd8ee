"""Interleaved measurement, and the tables that report it."""

import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

ROOT = Path(__file__).parents[1]
Key = TypeVar("Key")
Samples = Any  # one measurement for each round


def interleaved(contenders: Mapping[Key, Callable[[], float]], rounds: int) -> dict[Key, Samples]:
    """Measure each in turn, round after round, so that a change in the machine's load falls on all alike."""
    samples: dict[Key, list[float]] = {key: [] for key in contenders}
    for _ in range(rounds):
        for key, measure in contenders.items():
            samples[key].append(measure())
    return {key: np.array(values) for key, values in samples.items()}


def cell_step_timer(action: Callable[[], Any], cell_steps: float) -> Callable[[], float]:
    """Return what runs `action`, and gives its time in ns a cell-step."""

    def measure() -> float:
        began = time.perf_counter()
        action()
        return (time.perf_counter() - began) * 1e9 / cell_steps

    return measure


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}"


def spread(samples: Samples) -> str:
    """Return the median, with the lowest and the highest."""
    return f"{figure(np.median(samples))} ({figure(samples.min())} to {figure(samples.max())})"


def ratio(top: Samples, bottom: Samples) -> str:
    """Return the median of the rounds' own ratios."""
    return figure(np.median(top / bottom))


def ratio_of_totals(top: Samples, bottom: Samples) -> str:
    """Return the ratio of the total times, with a 95% interval from resampling the rounds."""
    picks = np.random.default_rng(0).integers(len(top), size=(10_000, len(top)))
    low, high = np.percentile(top[picks].sum(axis=1) / bottom[picks].sum(axis=1), [2.5, 97.5])
    return f"{figure(top.sum() / bottom.sum())} ({figure(low)} to {figure(high)})"


def table(headers: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in [headers, ["---"] * len(headers), *rows])


def hardware() -> str:
    from hhstream.backends.cpu.native import host, vector_bytes

    lines = Path("/proc/cpuinfo").read_text().splitlines() if Path("/proc/cpuinfo").exists() else []
    name = next((line.partition(": ")[2] for line in lines if line.startswith("model name")), platform.processor())
    details = f"{host()[0]}, {8 * vector_bytes()}-bit vectors, {os.cpu_count()} cores"
    return f"{name} ({details}), Python {platform.python_version()}"


def on_one_core() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])


def output_of(words: Sequence[Any], **options: Any) -> str:
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, **options)
    if done.returncode:
        raise RuntimeError((done.stderr.strip().splitlines() or [f"exit status {done.returncode}"])[-1])
    return done.stdout


def hhstream_command(*arguments: Any) -> list[Any]:
    return [sys.executable, "-m", "hhstream", *arguments]


def peak_megabytes(words: Sequence[Any], **options: Any) -> float:
    """Return a command's peak resident memory. A small parent starts it, since a child inherits its parent's peak."""
    script = "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True)"
    script += "; print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    return int(output_of([sys.executable, "-c", script, *words], **options).split()[-1]) / (
        1e6 if sys.platform == "darwin" else 976.6
    )
