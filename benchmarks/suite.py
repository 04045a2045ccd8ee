"""The time to a correct spike time, on many kinds of cell."""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import hhstream
from benchmarks import circuits, suite_models
from benchmarks.contenders import HOME, Contender
from benchmarks.measuring import Samples, figure, interleaved, ratio, table
from benchmarks.peers import protocol
from benchmarks.suite_models import CELLS, DURATION, FIRING_FAST, MODELS, Model

_FINE_GOAL = 0.01  # ms
_REFINED_STEPS = (0.5, 0.25, 0.125, 0.0625)
_PEER_CELL_STEPS = 1e7  # a peer with fixed steps is timed over about so many, and scaled


class Entry(NamedTuple):
    """A way to meet the goal on one model. `timer` gives the seconds that the whole case takes."""

    simulator: str
    method: str
    precision: str
    setting: str
    timer: Callable[[], float]


class _Ours:
    def __init__(self, model: Model, job: protocol.Job) -> None:
        self.job = job
        self.probes, self.whole = (suite_models.network_of(model, job, cells) for cells in (protocol.PROBES, CELLS))

    def trains(self, **run: Any) -> list[Any]:
        config = {"network": self.probes, "run": {"duration": DURATION, **run}, "record": {"spikes": "cells"}}
        try:
            return hhstream.run(config).spikes("cells").trains()
        except hhstream.SimulationError:
            return [[]] * protocol.PROBES

    def timer(self, **run: Any) -> Callable[[], float]:
        config = {"network": self.whole, "run": {"duration": DURATION, "threads": 1, **run}}

        def seconds() -> float:
            with hhstream.Simulation(config | {"record": {"spikes": "cells"}}) as simulation:
                began = time.perf_counter()
                simulation.advance(round(DURATION / run["dt"]) * run["dt"])
                return time.perf_counter() - began

        return seconds

    def fixed(self, method: str, precision: str, goal: float) -> Entry | None:
        run = {"method": method, "precision": precision}
        steps = [dt for dt in protocol.STEPS if dt <= 0.25]
        dt = self.job.coarsest(steps, lambda dt: self.trains(dt=dt, **run), goal)["setting"]
        return dt and Entry("hhstream", method, precision, f"{dt:g} ms", self.timer(dt=dt, **run))

    def refined(self, precision: str, goal: float) -> Entry | None:
        """Find the loosest tolerance for each step, and go on to shorter steps for as long as that is quicker."""
        best: tuple[float, Entry] | None = None
        for dt in _REFINED_STEPS:

            def run(tolerance: float, dt: float = dt) -> dict[str, Any]:
                return {"dt": dt, "precision": precision, "refine": {"tolerance": tolerance}}

            if tolerance := self.job.coarsest(protocol.REFINEMENTS, lambda x: self.trains(**run(x)), goal)["setting"]:
                entry = Entry(
                    "hhstream", "refined", precision, f"{dt:g} ms, {tolerance:g} mV", self.timer(**run(tolerance))
                )
                seconds = min(entry.timer(), entry.timer())
                if best and seconds > best[0]:
                    break
                best = seconds, entry
        return best[1] if best else None

    def entries(self, precision: str, goal: float) -> list[Entry]:
        found = [self.refined(precision, goal), *(self.fixed(x, precision, goal) for x in ("modified_tustin", "rk4"))]
        return [entry for entry in found if entry]


def _peer(who: Contender, job: protocol.Job, setting: float) -> Entry:
    """Its rate of firing over the timed stretch has to be about that of the true spikes."""
    duration = (
        DURATION if who.method == "cvode" else min(max(_PEER_CELL_STEPS * setting / who.cells // 10 * 10, 50), DURATION)
    )
    expected = sum(np.sum(train < duration) for train in job.exact) / protocol.PROBES * who.cells

    def seconds() -> float:
        reply = who.ask("suite", setting, duration)
        if not 0.7 * expected <= reply["spikes"] <= 1.4 * expected:
            raise RuntimeError(f"{who.label} fired {reply['spikes']} spikes, and not about {expected:.0f}")
        return reply["seconds"] * DURATION / duration * CELLS / who.cells

    text = f"atol {setting:.1g}" if who.method == "cvode" else f"{setting:g} ms"
    return Entry(who.simulator, who.method, who.precision, text, seconds)


def _peers(path: Path, job: protocol.Job) -> list[Entry]:
    """Of the two Runge-Kutta methods, the one with fewer evaluations is timed."""
    scans = {x: Contender("BrainPy", x, "float32", str(path)).ask("suite")["setting"] for x in ("rk2", "rk4")}
    method = min((name for name, dt in scans.items() if dt), key=lambda name: int(name[-1]) / scans[name])
    entries = [_peer(Contender("BrainPy", method, x, str(path)), job, scans[method]) for x in ("float32", "float64")]
    entries.append(_peer(Contender("Brian2", method, form=str(path), cells=400), job, scans[method]))
    for name in ("crank_nicolson", "cvode"):
        who = Contender("NEURON", name, form=str(path), cells=2 * protocol.PROBES)
        if setting := who.ask("suite")["setting"]:
            entries.append(_peer(who, job, setting))
    return entries


def _tree() -> list[Entry]:
    """One branched cell of 1000 compartments, over 100 ms."""
    contenders = [
        Contender("hhstream", x, y, cells=1) for x in ("refined", "modified_tustin") for y in ("float32", "float64")
    ]
    contenders += [Contender("NEURON", x, cells=1) for x in ("crank_nicolson", "crank_nicolson, CoreNEURON", "cvode")]
    entries = []
    for who in [*contenders, Contender("Arbor", "default", cells=1)]:
        if setting := next((x for x, error in who.ask("tree_scan")["errors"] if error <= protocol.TOLERANCE), None):
            text = {"refined": "0.25 ms, {:g} mV", "cvode": "atol {:.1g}"}.get(who.method, "{:g} ms").format(setting)
            timer = partial(who.seconds, "tree", setting, protocol.TREE_DURATION, (8, 9))
            entries.append(Entry(who.simulator, who.method, who.precision, text, timer))
    return entries


class _Race:
    def __init__(self, entries: list[Entry], rounds: int) -> None:
        self.samples: dict[Entry, Samples] = interleaved({entry: entry.timer for entry in entries}, rounds)

    def best(self, *, ours: bool, precision: str = "", methods: tuple[str, ...] = ()) -> Entry:
        def fits(entry: Entry) -> bool:
            is_ours, has_method = entry.simulator == "hhstream", entry.method in methods or not methods
            return is_ours == ours and has_method and precision in entry.precision

        return min(filter(fits, self.samples), key=lambda entry: np.median(self.samples[entry]))

    def shown(self, entry: Entry) -> str:
        return f"{figure(np.median(self.samples[entry]))} s at {entry.setting}"

    def lead(self, slower: Entry, faster: Entry) -> float:
        return float(np.median(self.samples[slower] / self.samples[faster]))


def _against_peers(races: dict[str, _Race]) -> str:
    rows, leads = [], []
    for name, race in races.items():
        ours, theirs = ([race.best(ours=side, precision=x) for x in ("", "float64")] for side in (True, False))
        leads.append([race.lead(*pair) for pair in zip(theirs, ours, strict=True)])
        described = (f"{x.method}, {x.precision}: {race.shown(x)}" for x in (ours[0], theirs[0]))
        rows.append([name, next(described), f"{theirs[0].simulator}, {next(described)}", *map(figure, leads[-1])])
    for label, values in [("geometric mean", np.exp(np.log(leads).mean(axis=0))), ("worst", np.min(leads, axis=0))]:
        rows.append([f"**{label}**", "", "", *(f"**{figure(value)}**" for value in values)])
    peers = list(
        dict.fromkeys((x.simulator, x.method) for r in races.values() for x in r.samples if x.precision == "float64")
    )
    peers = [pair for pair in peers if pair[0] in ("Brian2", "NEURON", "Arbor")]
    others = [
        [name]
        + [
            next(
                (
                    figure(race.lead(x, race.best(ours=True, precision="float64")))
                    for x in race.samples
                    if x[:2] == pair
                ),
                "",
            )
            for pair in peers
        ]
        for name, race in races.items()
    ]
    first = table(["model", "our quickest", "the quickest peer", "our lead", "our lead, both in float64"], rows)
    second = table(["model", *map(", ".join, peers)], others)
    return f"{first}\n\nThe other peers, as multiples of our time in float64:\n\n{second}"


def _among_our_methods(races: dict[str, _Race], goal: float) -> str:
    rows = []
    for name, race in races.items():
        own = {x.method: x for x in race.samples if x.simulator == "hhstream" and x.precision == "float64"}
        fixed = race.best(ours=True, precision="float64", methods=("modified_tustin", "rk4"))
        gain = ratio(race.samples[fixed], race.samples[own["refined"]]) if "refined" in own else ""
        rows.append(
            [name, *(race.shown(own[x]) if x in own else "" for x in ("refined", "modified_tustin", "rk4")), gain]
        )
    return table([f"float64, to {goal:g} ms", "refined", "modified Tustin", "RK4", "best fixed / refined"], rows)


def suite(rounds: int, figures: Path) -> str:
    """Each method at its cheapest setting with a mean timing error of 0.1 ms, and ours at 0.01 ms too."""
    races, fine, defaults = {}, {}, []
    with warnings.catch_warnings(action="ignore", category=hhstream.HHStreamWarning):
        for name, model in (MODELS | {"Traub-Miles, firing fast": FIRING_FAST}).items():
            path = suite_models.prepared(model, HOME / "suite")
            ours = _Ours(model, job := protocol.Job.read(path))
            entries = ours.entries("float64", protocol.TOLERANCE)
            if name in MODELS:
                entries += ours.entries("float32", protocol.TOLERANCE) + _peers(path, job)
            races[name], fine[name] = _Race(entries, rounds), _Race(ours.entries("float64", _FINE_GOAL), rounds)
            print(name, {x[:4]: figure(np.median(y)) for x, y in races[name].samples.items()}, file=sys.stderr)
            rate = sum(map(len, job.exact)) / protocol.PROBES / DURATION * 1000
            defaults.append([name, f"{rate:.0f}", figure(job.error(ours.trains(dt=0.25, refine=True)))])
    races["branched"] = _Race(_tree(), rounds)
    unlike = circuits.to_a_tenth_of_a_millisecond().items()
    races["unlike cells"] = _Race([Entry(x.simulator, x.method, x.precision, *found) for x, found in unlike], rounds)
    parts = [
        _against_peers({name: race for name, race in races.items() if name in (*MODELS, "branched", "unlike cells")}),
        _among_our_methods(races, protocol.TOLERANCE),
        _among_our_methods(fine, _FINE_GOAL),
        table(["model", "rate (Hz)", "error (ms) with `refine: true` at 0.25 ms"], defaults),
    ]
    return "\n\n".join(parts)
