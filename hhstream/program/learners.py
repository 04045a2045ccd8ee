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
        self.plan, self.state, self.number, self.pathway = plan, state, number, plan.network.plastic[number]
        self.route, self.timing, self.report = route, timing, report
        self.sources, self.target = (
            plan.network.sizes[self.pathway.source],
            plan.network.populations[self.pathway.target],
        )
        self.history, self.connections = self._history(), self._connections()

    def _history(self) -> History:
        plan, pathway = self.plan, self.pathway
        reach = max(plan.team.gather_all(math.ceil(np.max(plan.delay_in_steps(pathway), initial=0) * (1 + 1e-6)))) + 1
        source = plan.network.sources.get(pathway.source)
        most = (
            source.trains.most_within((reach + 2) * plan.dt)
            if source
            else plan.most_spikes_in(reach + 1, pathway.source)
        )
        depth = 1 << max(most - 1, 0).bit_length()

        def array(name: str, each: int, dtype: DTypeLike, initial: float = 0) -> Array:
            return self.state.for_sources(
                pathway.source, f"history {self.number} {name}", self.sources * each, dtype, initial
            )

        spikes = Moments(array("steps", depth, np.int64, NEVER), array("fractions", depth, plan.target.wide))
        busy_until = self.state.for_sources(
            pathway.source, f"history {self.number} end", padded(self.sources), np.int64, NEVER
        )
        efficacies = array("efficacies", depth, plan.target.wide) if pathway.short_term else None
        return History(spikes, efficacies, array("counts", 1, np.int64), busy_until, depth, reach)

    def _formulas(self, assignments: Assignments) -> Formulas:
        program = compile_assignments(assignments, limits_of(self.plan.run.precision, self.plan.run.backend))
        values = {parameter(name).value: value for name, value in self.pathway.parameters.items()}
        return Formulas(
            program.kernels[0], Unchanging(np.array(evaluate(program.uniform, values), self.plan.real)), {}, {}
        )

    def _connections(self) -> Connections:
        rule = self.pathway.synapse.learning
        assert rule

        names = column_names(self.pathway)
        if self.number not in self.state.by_connection:
            table = aligned(len(self.pathway.incoming) * len(names), np.float32).reshape(-1, len(names))
            table[:, 0], self.state.by_connection[self.number] = self.pathway.weight, table

        def column(name: str, dtype: str = "float32") -> Column:
            table = self.state.by_connection[self.number]
            return Column(table, place=Static(names.index(name)), width=Static(len(names)), dtype=np.dtype(dtype))

        return Connections(
            column(WEIGHT),
            {name: column(name) for name in rule.traces},
            {name: self.plan.dt / tau for name, tau in rule.traces.items()},
            column(STAMP, "uint32"),
            self._formulas(rule.on_pre),
            self._formulas(rule.on_post),
        )

    def weights(self, chosen: Array | slice = slice(None)) -> Array:
        """Return weights from the host's State, by target and then by source."""
        return self.state.by_connection[self.number][self.pathway.incoming[chosen], 0]

    def remember(self, spikes: SpikeList) -> Remember:
        resources = self.pathway.resources if self.pathway.short_term else None
        return Remember(
            Workers(), spikes, resources, self.history, self.report, _GPU_PARTS if self.plan.target.is_gpu else 1
        )

    def arrive(self, sink: Sink, receptors: range) -> Arrive:
        pathway, rows = self.pathway, self.state.rows[self.target.name]
        targets = Moments(rows[LAST_SPIKE_STEP], rows[LAST_SPIKE_FRACTION]), pathway.first, pathway.cells
        paths = pathway.starts, self.route, self.connections
        return Arrive(
            Workers(), self.history, *paths, *targets, self.timing, sink, receptors.start, receptors.stop, self.sources
        )

    def respond(self, spikes: SpikeList) -> Respond:
        pathway, owned = self.pathway, self.target.owned
        return Respond(
            Workers(), spikes, owned.start, pathway.incoming_starts, pathway.incoming, self.connections, len(owned)
        )
