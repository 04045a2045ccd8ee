"""The state of the pathways that learn, and the jobs that change it."""

import math

import numpy as np
from numpy.typing import DTypeLike

from hhstream.codegen.exponentials import limits_of
from hhstream.codegen.statements import compile_assignments
from hhstream.ir.records import Array, Static, Unchanging
from hhstream.kernels.delivery import Route, Sink, Timing
from hhstream.kernels.detection import Report
from hhstream.kernels.formulas import Formulas
from hhstream.kernels.learning import Arrive, Column, Connections, History, Remember, Respond
from hhstream.kernels.spikes import NEVER, Moments, SpikeList
from hhstream.kernels.tasks import Workers, padded
from hhstream.model.diagram import Assignments, parameter
from hhstream.model.symbolic.evaluation import evaluate
from hhstream.model.synapses.synapse_types import WEIGHT
from hhstream.network.parts import Plastic
from hhstream.program.plan import Plan
from hhstream.program.state import LAST_SPIKE_FRACTION, LAST_SPIKE_STEP, State, aligned

_GPU_PARTS = 256  # threads that add spikes to the history


STAMP = "time stamp"


def column_names(pathway: Plastic) -> list[str]:
    """Name the columns of a pathway's table in `State.by_connection`."""
    assert pathway.synapse.learning
    return [WEIGHT, STAMP, *pathway.synapse.learning.traces]


class Learner:
    """One pathway.

    In each step, `remember` runs for every list of its source's spikes, then `arrive`, then `respond`.
    """

    def __init__(self, plan: Plan, state: State, number: int, route: Route, timing: Timing, report: Report) -> None:
        self.plan = plan
        self.state = state
        self.number = number
        self.pathway = plan.network.plastic[number]
        self.route = route
        self.timing = timing
        self.report = report
        self.sources = plan.network.sizes[self.pathway.source]
        self.target = plan.network.populations[self.pathway.target]
        self.history = self._history()
        self.connections = self._connections()

    def _history(self) -> History:
        """Make room for as many spikes of each source as can be in flight during the longest delay."""
        plan = self.plan
        pathway = self.pathway
        longest_delay = math.ceil(np.max(plan.delay_in_steps(pathway), initial=0) * (1 + 1e-6))
        reach = max(plan.team.gather_all(longest_delay)) + 1  # steps
        if source := plan.network.sources.get(pathway.source):
            most = source.trains.most_within((reach + 2) * plan.dt)
        else:
            most = plan.most_spikes_in(reach + 1, pathway.source)
        depth = 1 << max(most - 1, 0).bit_length()

        def array(name: str, size: int, dtype: DTypeLike, initial: float = 0) -> Array:
            return self.state.for_sources(pathway.source, f"history {self.number} {name}", size, dtype, initial)

        entries = self.sources * depth
        spikes = Moments(array("steps", entries, np.int64, NEVER), array("fractions", entries, plan.target.wide))
        busy_until = array("end", padded(self.sources), np.int64, NEVER)
        efficacies = array("efficacies", entries, plan.target.wide) if pathway.short_term else None
        counts = array("counts", self.sources, np.int64)
        return History(
            spikes=spikes, efficacies=efficacies, counts=counts, busy_until=busy_until, depth=depth, reach=reach
        )

    def _formulas(self, assignments: Assignments) -> Formulas:
        """Compile `on_pre` or `on_post`, and work out its constants."""
        program = compile_assignments(assignments, limits_of(self.plan.run.precision, self.plan.run.backend))
        values = {parameter(name).value: value for name, value in self.pathway.parameters.items()}
        uniform = np.array(evaluate(program.uniform, values), self.plan.real)
        return Formulas(program.kernels[0], Unchanging(uniform), {}, {})

    def _connections(self) -> Connections:
        """Return the columns of the pathway's table, [connections, columns] in float32, with its rule."""
        rule = self.pathway.synapse.learning
        assert rule

        names = column_names(self.pathway)
        if self.number not in self.state.by_connection:
            table = aligned(len(self.pathway.incoming) * len(names), np.float32).reshape(-1, len(names))
            table[:, 0] = self.pathway.weight
            self.state.by_connection[self.number] = table

        def column(name: str, dtype: str = "float32") -> Column:
            table = self.state.by_connection[self.number]
            return Column(table, place=Static(names.index(name)), width=Static(len(names)), dtype=np.dtype(dtype))

        return Connections(
            weights=column(WEIGHT),
            traces={name: column(name) for name in rule.traces},
            rates={name: self.plan.dt / tau for name, tau in rule.traces.items()},
            stamps=column(STAMP, "uint32"),
            on_pre=self._formulas(rule.on_pre),
            on_post=self._formulas(rule.on_post),
        )

    def weights(self, chosen: Array | slice = slice(None)) -> Array:
        """Return weights from the host's State, by target and then by source."""
        return self.state.by_connection[self.number][self.pathway.incoming[chosen], 0]

    def remember(self, spikes: SpikeList) -> Remember:
        """Return the job that adds the source's spikes to the history."""
        resources = self.pathway.resources if self.pathway.short_term else None
        return Remember(
            workers=Workers(),
            spikes=spikes,
            resources=resources,
            history=self.history,
            report=self.report,
            parts=_GPU_PARTS if self.plan.target.is_gpu else 1,
        )

    def arrive(self, sink: Sink, receptors: range) -> Arrive:
        """Return the job that delivers the spikes that are due at these receptors, and applies `on_pre`."""
        pathway = self.pathway
        rows = self.state.rows[self.target.name]
        last_spikes = Moments(rows[LAST_SPIKE_STEP], rows[LAST_SPIKE_FRACTION])
        return Arrive(
            workers=Workers(),
            history=self.history,
            starts=pathway.starts,
            route=self.route,
            connections=self.connections,
            last_post=last_spikes,
            first=pathway.first,
            cells=pathway.cells,
            timing=self.timing,
            sink=sink,
            low=receptors.start,
            high=receptors.stop,
            sources=self.sources,
        )

    def respond(self, spikes: SpikeList) -> Respond:
        """Return the job that applies `on_post` to the connections into the cells that have just fired."""
        pathway = self.pathway
        owned = self.target.owned
        return Respond(
            workers=Workers(),
            spikes=spikes,
            first_cell=owned.start,
            starts=pathway.incoming_starts,
            incoming=pathway.incoming,
            connections=self.connections,
            cells=len(owned),
        )
