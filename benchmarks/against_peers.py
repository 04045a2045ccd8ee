"""The cases in which other simulators take part."""

import os
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.contenders import Contender
from benchmarks.measuring import (
    ROOT,
    Samples,
    figure,
    hhstream_command,
    interleaved,
    output_of,
    ratio,
    ratio_of_totals,
    spread,
    table,
)
from benchmarks.peers import protocol

PRECISIONS = ("float64", "float32")
CELLS = 4000
_MOST_STEPS = 2500  # a longer run is timed over its start, and scaled


def _ours(precision: str, method: str = "modified_tustin") -> Contender:
    return Contender("hhstream", method, precision)


def _race(entries: dict[Contender, Callable[[], float]], rounds: int) -> tuple[dict[Contender, Samples], str]:
    """Return the samples of those that ran, and a note on each that could not."""
    failures: dict[Contender, str] = {}

    def attempt(contender: Contender) -> float:
        try:
            return np.nan if contender in failures else entries[contender]()
        except RuntimeError as error:
            failures[contender] = str(error)
            return np.nan

    samples = interleaved({contender: partial(attempt, contender) for contender in entries}, rounds)
    notes = "".join(f"\n\n{who.label}, {who.precision}, is left out: {why}." for who, why in failures.items())
    return {who: found for who, found in samples.items() if who not in failures}, notes


def _per_step(contender: Contender, case: str, dt: float, duration: float, spikes: tuple[float, float]) -> float:
    return contender.seconds(case, dt, duration, spikes) * 1e9 * dt / duration / CELLS


def stdp(rounds: int, figures: Path) -> str:
    """COBAHH for 1 s at dt 0.1 ms, with a pair rule on its 256,000 excitatory connections."""
    contenders = [_ours(precision) for precision in PRECISIONS]
    contenders += [Contender("Brian2", "exponential_euler", precision, "plain") for precision in PRECISIONS]
    samples, notes = _race(
        {who: partial(who.seconds, "stdp", 0.1, 1000, (25 * CELLS, 55 * CELLS)) for who in contenders}, rounds
    )
    order = sorted(samples, key=lambda who: who.precision != "float64")
    rows = [[x.precision, x.label, spread(samples[x]), ratio(samples[x], samples[_ours(x.precision)])] for x in order]
    return table(["precision", "simulator", "seconds", "times ours"], rows) + notes


def _step_to_tolerance(contender: Contender) -> float | None:
    errors = contender.ask("tree_scan")["errors"] if contender.simulator != "Jaxley" else []
    return next((dt for dt, error in errors if error <= protocol.TOLERANCE), None)


def trees(rounds: int, figures: Path) -> str:
    """Branched cells of 1000 compartments with classic channels, in float64 at dt 0.025 ms."""
    methods = [("hhstream", "modified_tustin"), ("Arbor", "default"), ("Jaxley", "bwd_euler")]
    methods += [("NEURON", "crank_nicolson"), ("NEURON", "crank_nicolson, CoreNEURON")]
    steps, rows, notes = {pair: _step_to_tolerance(Contender(*pair)) for pair in methods}, [], ""
    for cells in (1, 32):
        duration, spikes = (12, (cells, cells)) if cells > 1 else (200, (16, 18))
        contenders = [Contender(*pair, cells=cells) for pair in methods]
        samples, note = _race({x: partial(x.seconds, "tree", 0.025, duration, spikes) for x in contenders}, rounds)
        ours, notes = samples[contenders[0]], notes + note
        for who, seconds in samples.items():
            step = steps[who.simulator, who.method]
            to_error = [f"{step:g}", ratio(seconds / step, ours / steps[methods[0]])] if step else ["not scanned", ""]
            rows.append(
                [cells, who.label, spread(seconds * 1e6 * 0.025 / duration / cells), ratio(seconds, ours), *to_error]
            )
    headers = ["cells", "simulator", "ns a compartment-step", "times ours", "dt for 0.1 ms", "time to that, times ours"]
    return table(headers, rows) + notes


def driven(rounds: int, figures: Path) -> str:
    """4000 classic cells under 10 uA/cm2 at dt 0.025 ms. Each must fire 4 spikes in 50 ms."""
    contenders = [_ours(precision, method) for precision in PRECISIONS for method in ("modified_tustin", "rk4")]
    contenders += [
        Contender("BrainPy", method, precision) for precision in PRECISIONS for method in ("exp_auto", "rk2")
    ]
    contenders += [
        Contender("Brian2", method, precision) for precision in PRECISIONS for method in ("exponential_euler", "euler")
    ]
    contenders += [Contender("NEURON", f"backward_euler{option}") for option in ("", ", CoreNEURON")]
    contenders += [Contender("Arbor", "default"), Contender("NEST", "adaptive")]
    samples, notes = _race(
        {who: partial(_per_step, who, "driven", 0.025, 50, (4 * CELLS,) * 2) for who in contenders}, rounds
    )
    order = sorted(samples, key=lambda who: (who.precision != "float64", np.median(samples[who])))
    rows = [
        [who.precision, who.label, spread(samples[who]), ratio(samples[who], samples[_ours(who.precision)])]
        for who in order
    ]
    return table(["precision", "simulator, method", "ns a cell-step", "× our time"], rows) + notes


def _cobahh_step(who: Contender) -> Callable[[], float]:
    ms = {"hhstream": 1000, "NEST": 100}.get(who.simulator, 500)
    return partial(_per_step, who, "cobahh", 0.1, ms, (0.025 * ms * CELLS, 0.055 * ms * CELLS))


def cobahh(rounds: int, figures: Path) -> str:
    """The simulation loop of COBAHH at dt 0.1 ms. The mean rate must be 25 to 55 Hz."""
    contenders = [_ours(precision) for precision in PRECISIONS]
    contenders += [
        Contender("Brian2", "exponential_euler", p, form) for form in ("plain", "exprel") for p in PRECISIONS
    ]
    contenders += [*(Contender("BrainPy", "exp_auto", p) for p in PRECISIONS), Contender("NEST", "adaptive")]
    samples, notes = _race({who: _cobahh_step(who) for who in contenders}, rounds)
    rows = [
        [who.label, who.precision, spread(samples[who]), *(ratio(samples[who], samples[_ours(p)]) for p in PRECISIONS)]
        for who in sorted(samples, key=lambda who: np.median(samples[who]))
    ]
    return table(["simulator, method", "precision", "ns a cell-step", "× our float64", "× our float32"], rows) + notes


def cobahh_brian2(rounds: int, figures: Path) -> str:
    """COBAHH against Brian2's faster rates alone, with enough rounds to average out the machine's load."""
    brian = [Contender("Brian2", "exponential_euler", precision, "plain") for precision in PRECISIONS]
    turns = [_ours("float32"), brian[0], _ours("float64"), brian[1]]
    samples, notes = _race({who: _cobahh_step(who) for who in turns}, 10 * rounds)
    rows = [
        [who.simulator, who.precision, spread(samples[who])]
        + [ratio_of_totals(samples[who], samples[_ours(p)]) if who in brian else "" for p in PRECISIONS]
        for who in sorted(samples, key=lambda who: samples[who].sum())
    ]
    return table(["simulator", "precision", "ns a cell-step", "× our float64", "× our float32"], rows) + notes


def _whole_run(contender: Contender, dt: float) -> float:
    """Return the seconds for 200 ms of the tapered drive."""
    duration = 200.0
    if duration / dt > _MOST_STEPS and contender.simulator != "hhstream":  # stop midway between two spikes
        gaps = (protocol.EXACT[1:] + protocol.EXACT[:-1]) / 2
        duration = round(max([gaps[0], *gaps[gaps <= _MOST_STEPS * dt]]) / dt) * dt
    spikes = CELLS * int(np.sum(duration > protocol.EXACT))
    return contender.seconds("tapered", dt, duration, (spikes, spikes)) * 200 / duration


def _draw_accuracy(curves: dict[Contender, Any], path: Path) -> None:
    from hhstream.analysis.drawing.style import COLOURS, figure_to

    colours = dict(zip(["hhstream", "BrainPy", "Arbor", "NEURON", "Brian2", "NEST"], ["black", *COLOURS], strict=False))
    with figure_to(path) as drawing:
        drawing.set_size_inches(9, 5)
        axes, seen = drawing.subplots(), list(colours)
        for who, (seconds, errors) in curves.items():
            style = ["-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1))][(seen.count(who.simulator) - 1) % 5]
            seen.append(who.simulator)
            label = who.label + ", float32" * (who.precision == "float32")
            axes.loglog(
                seconds,
                errors,
                color=colours[who.simulator],
                linestyle=style,
                linewidth=2 if seen[-1] == "hhstream" else 1.1,
                label=label,
                marker="o",
                markersize=3.5,
                markevery=[0],  # the coarsest step that has every spike
            )
        axes.axhline(protocol.TOLERANCE, color="0.7", linewidth=0.8, zorder=0)
        axes.set(
            xlabel="time to simulate 4000 cells for 200 ms on one core (s)",
            ylabel="mean spike-time error (ms)",
            ylim=(1e-4, 1),
        )
        drawing.legend(loc="outside right upper", handlelength=3.2)


def accuracy(rounds: int, figures: Path) -> str:
    """4000 copies of the tapered drive, each at the coarsest step with every spike and a mean error of 0.1 ms."""
    contenders = [_ours("float32"), _ours("float64"), _ours("float64", "rk4"), _ours("float32", "rk4")]
    contenders += [Contender("BrainPy", method, "float32") for method in ("rk2", "rk4", "exp_auto")] + [
        Contender("BrainPy", "rk2")
    ]
    contenders += [Contender("Brian2", method) for method in ("rk2", "rk4", "exponential_euler")]
    contenders += [
        Contender("NEURON", method)
        for method in ("crank_nicolson", "crank_nicolson, no tables, CoreNEURON", "backward_euler")
    ]
    contenders += [Contender("Arbor", "default"), Contender("NEST", "adaptive")]
    scans = {who: dict(who.ask("scan")["errors"]) for who in contenders}
    steps = {
        who: max((dt for dt, error in found.items() if error <= protocol.TOLERANCE), default=0)
        for who, found in scans.items()
    }
    samples, notes = _race({who: partial(_whole_run, who, dt) for who, dt in steps.items() if dt}, rounds)
    notes += "".join(f"\n\n{who.label} reaches 0.1 ms at no step down to 1 µs." for who, dt in steps.items() if not dt)
    curves = {
        who: (np.median(x) * steps[who] / np.array(list(scans[who])), list(scans[who].values()))
        for who, x in samples.items()
    }
    # NEST's own steps are adaptive, so its time does not follow the grid's step, and it gets no curve.
    _draw_accuracy({who: curve for who, curve in curves.items() if who.simulator != "NEST"}, figures / "accuracy.png")
    rows = [
        [who.label, who.precision, f"{steps[who]:g}", figure(scans[who][steps[who]]), spread(samples[who])]
        + [ratio(samples[who], samples[_ours(precision)]) for precision in PRECISIONS]
        for who in sorted(samples, key=lambda who: np.median(samples[who]))
    ]
    return (
        table(
            ["simulator, method", "precision", "dt (ms)", "error (ms)", "seconds", "× our float64", "× our float32"],
            rows,
        )
        + notes
    )


def command(rounds: int, figures: Path) -> str:
    """COBAHH for 1 s, from the start of the process to its end. Both may use all cores."""

    def timed(action: Callable[[Path], Any]) -> float:
        with tempfile.TemporaryDirectory() as folder:
            began = time.perf_counter()
            action(Path(folder))
            return time.perf_counter() - began

    def ours(folder: Path, *, cold: bool) -> None:
        environment = os.environ | {"HHSTREAM_TUNE": "auto"} | ({"HHSTREAM_CACHE": str(folder)} if cold else {})
        output_of(hhstream_command("run", ROOT / "configs/cobahh.yaml"), cwd=folder, env=environment)

    brian = Contender("Brian2", "exponential_euler", form="plain")
    actions: dict[str, Callable[[Path], Any]] = {
        "Brian2's script, with its compile": lambda folder: brian.ask("cobahh", 0.1, 1000, folder=folder),
        "`hhstream run`, cold kernel cache": partial(ours, cold=True),
        "`hhstream run`, warm kernel cache": partial(ours, cold=False),
        "`hhstream --help`": lambda folder: output_of(hhstream_command("--help")),
    }
    timed(partial(ours, cold=False))
    samples = interleaved({name: partial(timed, action) for name, action in actions.items()}, rounds)
    theirs = next(iter(samples.values()))
    rows = [[name, spread(found), ratio(theirs, found) if "run" in name else ""] for name, found in samples.items()]
    return table(["command", "seconds", "times as fast as Brian2"], rows)


def brian2_plugin(rounds: int, figures: Path) -> str:
    """Our method inside Brian2's C++ standalone mode, on 4000 classic cells at dt 0.05 ms."""
    methods = [Contender("Brian2", method, beside_us=True) for method in ("exponential_euler", "modified_tustin")]
    samples, notes = _race(
        {who: partial(_per_step, who, "driven", 0.05, 50, (4 * CELLS,) * 2) for who in methods}, rounds
    )
    rows = [
        [who.method, spread(found), figure(dict(who.ask("scan", 0.05)["errors"])[0.05])]
        for who, found in samples.items()
    ]
    return table(["method", "ns a cell-step", "timing error on the tapered drive (ms)"], rows) + notes
