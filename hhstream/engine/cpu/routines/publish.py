"""Copying what cells send into the float64 array that coupled cells read."""

from typing import Any

from hhstream.engine.cpu.jobs import Publish


def define(real: Any) -> Any:
    def publish(job: Publish, step: int, offset: int) -> None:
        row, out = job.row, job.out
        for cell in range(job.count):
            out[cell] = row[cell]

    return publish
