"""`hhstream selftest`."""

from enum import StrEnum
from typing import Annotated

import typer

from hhstream.analysis.tables import printable
from hhstream.cli import console
from hhstream.errors import SimulationError


class Backend(StrEnum):
    cpu = "cpu"
    gpu = "gpu"


def command(
    backend: Annotated[Backend, typer.Option(help="Where to run the checks.")] = Backend.cpu,
    as_json: console.JsonOption = False,
) -> None:
    """Check that this copy is right on this machine.

    It takes about a minute, and prints a report in Markdown that you can paste into a bug tracker.
    """
    from hhstream.selftest.report import describe_machine, run_checks

    show = console.tell if as_json else lambda line: print(printable(line), flush=True)
    machine = describe_machine(backend.value)
    outcomes = []
    show("".join(f"- {name}: {fact}\n" for name, fact in machine.items()))
    show(f"| {'check':30} | result | seconds | measured |\n|{'-' * 32}|{'-' * 8}|{'-' * 9}|----------|")
    for outcome in run_checks(backend.value):
        outcomes.append(outcome)
        verdict = "passed" if outcome.passed else "FAILED"
        show(f"| {outcome.check:30} | {verdict} | {outcome.seconds:7.1f} | {outcome.measured} |")
    failed = sum(not outcome.passed for outcome in outcomes)
    if as_json:
        checks = [outcome._asdict() for outcome in outcomes]
        console.print_json({"machine": machine, "backend": backend.value, "checks": checks, "passed": not failed})
    if failed:
        raise SimulationError(f"{failed} of {len(outcomes)} checks failed. Please report this, with the lines above")
    show(f"\nAll {len(outcomes)} checks passed on the {backend.upper()}.")
