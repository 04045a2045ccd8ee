"""One run of the live NEURON model on our engine: it fills the script's Vectors, and writes the final state back."""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from hhstream.engine.runner import run
from hhstream.formats.nmodl.interpreter import hoc
from hhstream.plugins.neuron.capture import vectors
from hhstream.plugins.neuron.capture.capturing import Capture
from hhstream.plugins.neuron.capture.groups import Group
from hhstream.plugins.neuron.capture.links import Link, links_of
from hhstream.plugins.neuron.capture.sections import Variable, kind_of
from hhstream.results.result import Result


class _Run:
    def __init__(self, steps: int, dt: float, settings: dict[str, Any]) -> None:
        h = hoc()
        self.steps, self.dt, self.settings = steps, dt, settings
        self.capture = Capture(h.t + steps * self.dt)
        self.links, self.traces = links_of(self.capture.cells.groups), list[dict[str, Any]]()
        self.clamps = [each for each in self.capture.electrodes if kind_of(each) == "IClamp"]
        spike_vectors = [each.get_recordvec().hname() for each in self.capture.spike_recorders]
        for name in set(spike_vectors) - vectors.NOTED.senders.keys():
            if spike_vectors.count(name) > 1:
                self.capture.obstacles.messages.append(
                    f"{name}: to record several cells' spikes in it, call record from Python, after enable()"
                )
        variables = (
            [link.theirs for link in self.links] + [Variable(each, "i") for each in self.clamps] + [Variable(h, "t")]
        )
        senders = {each.hname() for each in vectors.NOTED.senders.values()}
        self.recorders = vectors.find_recorders(variables, {*spike_vectors, *senders})
        self.finals: dict[tuple[str, str], list[Link]] = defaultdict(list)

    def trace(self, name: str, links: list[Link], every: int) -> None:
        group = links[0].group
        group.writer.shown[name] = links[0].formula()
        trace: dict[str, Any] = {"population": group.name, "variables": [name], "every": every * self.dt}
        size = len(group.cells[0].segments)
        trace["cells"] = sorted({link.place // size for link in links})
        if group.is_branched:
            trace["at"] = [group.cells[0].places[n] for n in sorted({link.place % size for link in links})]
        self.traces.append(trace)

    def stride(self, recorder: vectors.Recorder) -> int:
        return 1 if recorder.interval is None else round(recorder.interval / self.dt)

    def is_a_played_current(self, source: int) -> bool:
        return bool(vectors.NOTED.plays) and 0 <= source - len(self.links) < len(self.clamps)

    def plan(self) -> None:
        for number, recorder in enumerate(self.recorders):
            name, interval = recorder.vector.hname(), recorder.interval
            if interval is not None and math.isnan(interval):
                self.capture.obstacles.messages.append(
                    f"{name}: to record at intervals, give Vector.record a number from Python, after enable()"
                )
            elif interval is not None and not math.isclose(self.stride(recorder) * self.dt, interval):
                self.capture.obstacles.messages.append(
                    f"{name}: its interval of {interval:g} ms has to be a multiple of dt"
                )
            elif recorder.source is None or self.is_a_played_current(recorder.source):
                self.capture.obstacles.messages.append(
                    f"{name}: it records a variable that we cannot give, such as one of a synapse"
                )
            elif recorder.source < len(self.links):
                self.trace(
                    f"recorded_{number}",
                    [self.links[recorder.source]],
                    1 if self.capture.now else self.stride(recorder),
                )
        for link in self.links:
            if link.state:
                self.finals[link.group.name, link.state].append(link)
        for number, links in enumerate(self.finals.values()):
            self.trace(f"final_{number}", links, self.steps)

    def fill_vectors(self, result: Result) -> None:
        times = self.capture.now + self.dt * np.arange(self.steps + 1)
        for number, recorder in enumerate(self.recorders):
            assert recorder.source is not None
            chosen = np.flatnonzero(np.round(times / self.dt) % self.stride(recorder) == 0)
            if recorder.source < len(self.links):
                values = result.trace(self.links[recorder.source].group.name, f"recorded_{number}").values[:, 0]
                values = values[chosen] if self.capture.now else values
            elif recorder.source < len(self.links) + len(self.clamps):
                clamp, middles = self.clamps[recorder.source - len(self.links)], times[chosen] - self.dt / 2
                values = clamp.amp * ((clamp.delay <= middles) & (middles < clamp.delay + clamp.dur))
            else:
                values = times[chosen]
            recorder.vector.append(hoc().Vector(np.asarray(values[int(len(chosen) > 0 and chosen[0] == 0) :], float)))

    def fill_spikes(self, trains: dict[str, Any]) -> None:
        spikes: dict[str, list[tuple[float, float, Any]]] = defaultdict(list)
        for netcon in self.capture.spike_recorders:
            name = netcon.get_recordvec().hname()
            if sender := self.capture.connections.sender(netcon):
                times, identity = (
                    trains[sender[0]][sender[1]],
                    vectors.NOTED.ids.get(vectors.source_of(netcon), netcon.srcgid()),
                )
                spikes[name] += [
                    (self.capture.now + time, identity, netcon) for time in times[times < self.steps * self.dt]
                ]
        for name, events in spikes.items():
            for time, identity, netcon in sorted(events, key=lambda event: event[:2]):
                netcon.get_recordvec().append(time)
                if name in vectors.NOTED.senders:
                    vectors.NOTED.senders[name].append(identity)

    def fill_counters(self, trains: dict[str, Any]) -> None:
        """An APCount's Vector cannot be reached, so its own procedure is made to see each spike."""
        for counter in self.capture.counters:
            group, cell, _ = self.capture.cells.locate(counter.get_segment())
            times, threshold = trains[group.name][cell], counter.thresh
            counter.thresh = -math.inf
            for time in times[times < self.steps * self.dt]:
                hoc().t, counter.firing = self.capture.now + time, 0
                hoc().fcurrent()  # which shows the mechanisms that time
                counter.check()
            counter.thresh, counter.firing = threshold, float(counter.get_segment().v >= threshold)

    def write_back(self, result: Result) -> None:
        for number, links in enumerate(self.finals.values()):
            trace = result.trace(links[0].group.name, f"final_{number}")
            for link, value in zip(links, _in_the_order_of(links, trace, links[0].group), strict=True):
                link.theirs.set(value)

    def serve(self) -> None:
        self.plan()
        # A sample is taken at the start of a step, so the one at the end needs a step more.
        settings = self.settings | {"duration": (self.steps + 1) * self.dt, "dt": self.dt}
        if len(self.clamps) < len(self.capture.electrodes):  # the others are voltage clamps
            settings["refine"] = False
        result = run({"network": self.capture.write(), "run": settings, "record": {"traces": self.traces}})
        self.fill_vectors(result)
        trains = {name: result.spikes(name).trains() for name in result.populations}
        self.fill_spikes(trains)
        self.write_back(result)
        self.fill_counters(trains)
        hoc().t = self.capture.now + self.steps * self.dt
        hoc().fcurrent()


def _in_the_order_of(links: list[Link], trace: Any, group: Group) -> list[float]:
    places = group.cells[0].places
    names = trace.places if trace.places is not None else [places[links[0].place % len(places)]] * len(trace.cells)
    values = dict(zip(zip(trace.cells.tolist(), map(str, names), strict=True), trace.values[1].tolist(), strict=True))
    return [values[link.place // len(places), places[link.place % len(places)]] for link in links]


def fixed_step() -> float:
    """Return NEURON's dt, or its default while the variable step has a use of its own for that variable."""
    return 0.025 if hoc().CVode().active() else float(hoc().dt)


def serve(until: float, settings: dict[str, Any]) -> None:
    """Take the model from NEURON's present time to `until`, in ms. `settings` go under `run`."""
    dt = settings.get("dt") or fixed_step()
    if (steps := round((until - hoc().t) / dt)) > 0:
        _Run(steps, dt, settings).serve()
