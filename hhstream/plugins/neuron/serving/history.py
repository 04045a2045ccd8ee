"""What each synapse went through in a run.

Our engine merges synapses and keeps no state for each. But their states depend only on when spikes reached them, so
they are worked out here afterwards, from one event to the next.
"""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hhstream.errors import InputError
from hhstream.formats.synapses.equations import WEIGHT, Formulas
from hhstream.formats.synapses.replaying import TIMER_FLAG, TIMERS_STARTED
from hhstream.model.diagram import TIMER, state
from hhstream.model.symbolic.differentiating import slope_in
from hhstream.model.symbolic.expression import ZERO, names_in
from hhstream.plugins.neuron.capture.electrodes import Span
from hhstream.plugins.neuron.capture.sections import Floats, Indices
from hhstream.plugins.neuron.capture.spikes import Links
from hhstream.plugins.neuron.capture.synapses import Synapses, evaluate_for

Values = dict[str, Floats]


class Arrivals(NamedTuple):
    times: Floats
    connections: Indices

    @classmethod
    def through(cls, links: Links, trains: list[Floats], until: float) -> "Arrivals":
        lengths = np.array([len(train) for train in trains], np.int64)
        counts = lengths[links.trains]
        firsts = (np.cumsum(lengths) - lengths)[links.trains]
        link = np.repeat(np.arange(len(counts)), counts)
        spike = firsts[link] + np.arange(len(link)) - (np.cumsum(counts) - counts)[link]
        times = np.concatenate(trains)[spike] + links.delays[link]
        return cls(times[times <= until], links.netcons[link][times <= until])


def _part(values: Values, chosen: Indices) -> Values:
    return {key: row[chosen] for key, row in values.items()}


@dataclass
class Rules:
    """A synapse's equations. The formulas of an event are all in terms of the values before it."""

    rates: Formulas
    on_spike: Formulas
    on_timer: Formulas

    def __post_init__(self) -> None:
        self.rates = {key: rate for key, rate in self.rates.items() if rate is not ZERO}
        self._slopes = [slope_in(rate, state(key)) for key, rate in self.rates.items()]
        self._relax_apart = all(
            names_in(rate, "state") & self.rates.keys() <= {key} and key not in names_in(slope, "state")
            for (key, rate), slope in zip(self.rates.items(), self._slopes, strict=True)
        )

    def drifted(self, values: Values, lengths: Floats) -> Values:
        """Return the values after these lengths of time, in ms, in which no event comes."""
        count = len(lengths)
        formulas = list(self.rates.values())
        if self._relax_apart or not count:
            moved = {}
            rates = evaluate_for(formulas, values, count)
            slopes = evaluate_for(self._slopes, values, count)
            for key, rate, slope in zip(self.rates, rates, slopes, strict=True):
                effective = np.divide(np.expm1(slope * lengths), slope, out=lengths.copy(), where=slope != 0)
                moved[key] = values[key] + rate * effective
            return values | moved
        from scipy.integrate import solve_ivp

        def change(_share: float, states: Floats) -> Floats:
            known = values | dict(zip(self.rates, states.reshape(-1, count), strict=True))
            return (np.array(evaluate_for(formulas, known, count)) * lengths).ravel()

        start = np.concatenate([values[key] for key in self.rates])
        solution = solve_ivp(change, (0, 1), start, t_eval=[1], rtol=1e-7, atol=1e-13)
        if not solution.success:
            raise InputError(f"the equations of a synapse could not be solved: {solution.message}")
        return values | dict(zip(self.rates, solution.y.reshape(-1, count), strict=True))


class _Replay:
    """Each round takes every synapse to its own next event. `values` and `own` end as they are at `span.stop`.

    `values` has rows by synapse, and `own` by connection. `targets` has the synapse of each connection.
    """

    def __init__(self, rules: Rules, values: Values, own: Values, targets: Indices, count: int, span: Span) -> None:
        self.rules = rules
        self.targets = targets
        self.span = span
        self.values = {key: row.copy() for key, row in values.items()}
        self.own = {key: row.copy() for key, row in own.items()} | {TIMER_FLAG: np.zeros(len(targets))}
        self.now = np.full(count, span.start)
        self.due = np.full(len(targets), np.inf)
        self.kept: list[tuple[Indices, Floats, Values]] = []  # synapses, times, and the values from then on

    def _move(self, synapses: Indices, times: Floats) -> None:
        moved = self.rules.drifted(_part(self.values, synapses), np.maximum(times - self.now[synapses], 0))
        for key in self.rules.rates:
            self.values[key][synapses] = moved[key]
        self.now[synapses] = times

    def _apply(self, event: Formulas, connections: Indices) -> None:
        synapses = self.targets[connections]
        no_timer = dict.fromkeys((TIMER, TIMERS_STARTED), np.zeros(1))
        known = _part(self.values, synapses) | _part(self.own, connections) | no_timer
        for key, new in zip(event, evaluate_for(list(event.values()), known, len(synapses)), strict=True):
            if key == TIMER:
                self.due[connections[new > 0]] = (self.now[synapses] + new)[new > 0]
            elif key in self.own:
                self.own[key][connections] = new
            elif key in self.values:
                self.values[key][synapses] = new

    def _first_timers(self) -> Indices:
        """Return, for each synapse with a timer that runs out in time, the connection whose timer does so first."""
        running = np.flatnonzero(self.due <= self.span.stop)
        running = running[np.argsort(self.due[running], kind="stable")]
        return running[np.unique(self.targets[running], return_index=True)[1]]

    def play(self, arrivals: Arrivals, watched: Indices) -> None:
        """The values of the `watched` synapses are kept after each event."""
        order = np.lexsort((arrivals.times, self.targets[arrivals.connections]))
        times = np.append(arrivals.times[order], np.inf)
        connections = arrivals.connections[order]
        bounds = np.searchsorted(self.targets[connections], np.arange(len(self.now) + 1))
        cursors = bounds[:-1].copy()
        ends = bounds[1:]
        moved = watched
        while True:
            if len(seen := moved[np.isin(moved, watched)] if len(watched) else watched):
                self.kept.append((seen, self.now[seen], _part(self.values, seen)))
            coming = np.where(cursors < ends, times[cursors], np.inf)
            timers = self._first_timers() if self.rules.on_timer else np.arange(0)
            timers = timers[self.due[timers] <= coming[self.targets[timers]]]
            coming[self.targets[timers]] = self.due[timers]
            if not len(moved := np.flatnonzero(coming < np.inf)):
                break
            self._move(moved, coming[moved])
            self.due[timers] = np.inf
            self._apply(self.rules.on_timer, timers)
            spiked = np.setdiff1d(moved, self.targets[timers], assume_unique=True) if len(timers) else moved
            self._apply(self.rules.on_spike, connections[cursors[spiked]])
            cursors[spiked] += 1
        self._move(np.arange(len(self.now)), np.full(len(self.now), self.span.stop))


class _Course(NamedTuple):
    """One synapse's values after each of its events."""

    rules: Rules
    times: Floats
    values: Values


class History:
    """`finals` has each state at the end of the run, by instance, and `arguments` those of the NetCons."""

    def __init__(self, synapses: Synapses, trains: list[Floats], span: Span, watched: Collection[int]) -> None:
        self.synapses = synapses
        self.span = span
        self._courses = dict[int, _Course]()
        self.finals = {key: synapses.values[key].copy() for key in synapses.states}
        self.arguments: Values = dict(synapses.arguments)
        if synapses.releases:
            self._of_releases(trains)
        elif not synapses.mechanism.pointer:
            self._of_netcons(Arrivals.through(synapses.links, trains, span.stop), np.array(sorted(watched), np.int64))

    def _of_netcons(self, arrivals: Arrivals, watched: Indices) -> None:
        synapses = self.synapses
        mechanism = self.synapses.mechanism
        replayed: Indices = np.arange(synapses.count)
        if synapses.decays:
            self._sum_decays(arrivals)
            replayed = watched
            chosen = np.isin(synapses.targets[arrivals.connections], watched)
            arrivals = Arrivals(arrivals.times[chosen], arrivals.connections[chosen])
        if len(replayed):
            rules = Rules(mechanism.rates, mechanism.on_spike or {}, mechanism.on_timer)
            own: Values = {**synapses.arguments, WEIGHT.value.name: synapses.weights}
            replay = _Replay(rules, synapses.values, own, synapses.targets, synapses.count, self.span)
            replay.play(arrivals, watched)
            self._keep(replay, replayed)
            self.arguments = {key: replay.own[key] for key in synapses.arguments}

    def _sum_decays(self, arrivals: Arrivals) -> None:
        synapses = self.synapses
        (start, stop, _) = self.span
        targets = synapses.targets[arrivals.connections]
        for decay in synapses.decays:
            (rates,) = evaluate_for([decay.rate], synapses.values, synapses.count)
            left = synapses.jumps(decay)[arrivals.connections] * np.exp(rates[targets] * (arrivals.times - stop))
            self.finals[decay.state] *= np.exp(rates * (start - stop))
            self.finals[decay.state] += np.bincount(targets, left, synapses.count)

    def _of_releases(self, trains: list[Floats]) -> None:
        """Each synapse is its own connection here. Those with the same values have the same equations."""
        synapses = self.synapses
        alike = defaultdict[int, list[int]](list)
        for number in synapses.releases:
            alike[id(synapses.converted(number))].append(number)
        for members in map(np.array, alike.values()):
            if writer := synapses.converted(members[0]).writer:
                rules = Rules(writer.equations.rates, writer.equations.on_spike, writer.equations.on_timer)
                links = Links(np.array([synapses.releases[x] for x in members]), members, np.zeros(len(members)))
                replay = _Replay(rules, synapses.values, {}, np.arange(synapses.count), synapses.count, self.span)
                replay.play(Arrivals.through(links, trains, self.span.stop), members)
                self._keep(replay, members)

    def _keep(self, replay: _Replay, members: Indices) -> None:
        for key, row in self.finals.items():
            row[members] = replay.values[key][members]
        if replay.kept:
            owners, times = (np.concatenate([entry[column] for entry in replay.kept]) for column in (0, 1))
            values = {key: np.concatenate([entry[2][key] for entry in replay.kept]) for key in replay.values}
            order = np.argsort(owners, kind="stable")
            for rows in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1):
                self._courses[int(owners[rows[0]])] = _Course(replay.rules, times[rows], _part(values, rows))

    def values_at(self, instance: int, times: Floats) -> Values:
        """Return a watched synapse's parameters and states. A sample comes before an event at the same time."""
        course = self._courses[instance]
        last = np.maximum(np.searchsorted(course.times, times - 1e-9) - 1, 0)
        return course.rules.drifted(_part(course.values, last), np.maximum(times - course.times[last], 0))

    def would_release_again(self, instance: int, times: Floats) -> bool:
        """Whether a synapse that saw its POINTER above the threshold at these times would have acted on that."""
        values = self.values_at(instance, times)
        event = self._courses[instance].rules.on_spike
        keys = [key for key in event if key in values]
        new = evaluate_for([event[key] for key in keys], values, len(times))
        return not all(np.allclose(row, values[key]) for key, row in zip(keys, new, strict=True))
