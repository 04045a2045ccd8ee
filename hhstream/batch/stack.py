"""A stack that is built once, and run again and again with other values."""

from collections.abc import Callable, Mapping

import numpy as np

from hhstream.batch.building import StackBuilder, TemplateBuilder
from hhstream.batch.checkpoints import member_checkpoints
from hhstream.batch.connections import MOST_CONNECTIONS
from hhstream.batch.members import Indices, MemberTable
from hhstream.batch.recording import stack_recording
from hhstream.batch.result import Harvest
from hhstream.batch.stepping import Notice, StackStepper
from hhstream.batch.streams import Members
from hhstream.batch.variation import Variation
from hhstream.errors import collected_warnings
from hhstream.model.diagram import VOLTAGE
from hhstream.model.steady_state import FALLBACK_VOLTAGE
from hhstream.network.parts import Network, shown_name
from hhstream.network.recording.selection import plan_recording, total_steps
from hhstream.program.gap_sweeps import gap_strength, sweep_weights
from hhstream.resources import memory_limit
from hhstream.results.stretch import Description, Stretch

_SHARE_OF_MEMORY = 0.2  # that one stack may take
_MOST_CELLS = 2**18  # in one stack, if a member is no larger. More would fill the vectors no better
_NO_REST = "have no stable rest"


def _require_solvable_gaps(network: Network, dt: float) -> None:
    """Refuse junctions that are too strong along with the other bad values, while a member can still be blamed."""
    sweep_weights(gap_strength(network, dt), dt)


class Template:
    """The network of one member, which all members resemble."""

    def __init__(self, variation: Variation, table: MemberTable, member: int, input_sweeps: Mapping[int, int]) -> None:
        self.variation = variation
        self.row = table.take(np.array([member]))  # values that are known to be good
        self.config = variation.template(table, member)
        with collected_warnings():  # the stack gives them, for all members
            self.builder = TemplateBuilder(self.config, input_sweeps)
        network = self.builder.network
        _require_solvable_gaps(network, self.config.run.dt)
        self.steps = total_steps(self.config)
        self.description = Description(
            config=self.config.resolved(),
            sizes=network.shown_sizes,
            recording=plan_recording(self.config, network),
            dt=self.config.run.dt,
        )
        self.most_members = self._most_members()

    def _most_members(self) -> int:
        """Return how many members one stack can hold."""
        network, dt = self.builder.network, self.config.run.dt
        if self.config.run.refine and any(forest.is_coupled for forest in network.forests):
            return 1  # the groves of a forest cannot rest while other members take substeps
        cells = sum(each.size for each in network.populations.values() if not each.pool)
        cells += sum(each.size for each in network.sources.values())
        cells += sum(len(forest.owned_ids) for forest in network.forests)
        connections = sum(count for *_, count in network.connections)
        longest_delay = max(
            (np.max(each.delay, initial=0) for each in [*network.pathways, *network.plastic]), default=0
        )
        size = 200.0 * connections + 100 * cells  # bytes, at the peak of building
        for population in network.populations.values():
            diagram = population.diagram
            rows = 4 * len(diagram.filters) + 2 * len(diagram.parameters) + 4 * len(population.inputs) + 16
            entries = len(population.pool.instances()[0]) if population.pool else population.size
            size += entries * (8 * rows + 16 * len(diagram.receptors) * (longest_delay / dt + 2))
        by_memory = _SHARE_OF_MEMORY * memory_limit() / max(size, 1)
        # Another seed may draw more connections, and a gap junction has two weights.
        by_connections = MOST_CONNECTIONS / (2.5 * connections + 16)
        return max(1, int(min(by_memory, by_connections, _MOST_CELLS / max(cells, 1))))


def _notice_of(note: str, builder: StackBuilder) -> Notice:
    """Find the members that a warning of the builder holds for. Only a missing rest is known by cell."""
    restless_members, message = [], note
    for name, population in builder.network.populations.items():
        _, restless, advice = note.partition(f"cells of '{shown_name(name)}' {_NO_REST}")
        if restless and VOLTAGE in population.initial and not population.pool:
            is_restless = np.broadcast_to(population.initial[VOLTAGE] == FALLBACK_VOLTAGE, population.size)
            restless_members.append(builder.layout.members_of(population, np.flatnonzero(is_restless)))
            message = restless + advice
    return Notice(message, np.unique(np.concatenate(restless_members)) if restless_members else builder.members.all)


class Stack:
    """A fixed number of members of one template."""

    def __init__(self, template: Template) -> None:
        self.template = template
        self._builder: StackBuilder | None = None
        self._stepper: StackStepper | None = None
        self._built_for: MemberTable | None = None
        self._notices: list[Notice] = []  # from setting the present values

    def _can_keep_its_structure(self, table: MemberTable) -> bool:
        if self._builder is None or self._built_for is None or not np.array_equal(table.sweeps, self._built_for.sweeps):
            return False
        built = self._built_for.columns
        return all(np.array_equal(table.columns[x].numbers, built[x].numbers) for x in self._builder.fixed_names)

    def set_values(self, table: MemberTable) -> None:
        """Give the members these values. Raises InputError if any member's are bad."""
        with collected_warnings() as notes:
            if self._builder and self._can_keep_its_structure(table):
                self._builder.members.change(table)
                self._builder.refresh()
            else:
                self.close()
                template = self.template
                self._builder = StackBuilder(template.builder, Members(template.variation, template.config, table))
                self._built_for = table
        _require_solvable_gaps(self._builder.network, self.template.config.run.dt)
        # Cells keep their start until a value changes it, and with that any warning of it.
        notes += [notice.message for notice in self._notices if _NO_REST in notice.message]
        notices = [_notice_of(note, self._builder) for note in notes]
        self._notices = list({notice.message: notice for notice in notices}.values())

    def _ready_stepper(self) -> StackStepper:
        """Return the stepper at t = 0. Until the caller gives it back, a run that was cut short leaves none behind."""
        builder, config = self._builder, self.template.config
        assert builder
        stepper, self._stepper = self._stepper, None
        if stepper:
            stepper.restart()
            return stepper
        single = self.template.description.recording
        recording = stack_recording(config, single, builder.network, builder.members.all)
        return StackStepper(builder.layout, config.run, recording)

    def run(self, harvest: Harvest, places: Indices, progress: Callable[[float], None] | None = None) -> None:
        """Run the members, and put what member m records at places[m] in the harvest.

        Members beyond the end of `places` only fill up the stack. `progress` is told the share that is done.
        """
        stepper, steps = self._ready_stepper(), self.template.steps
        try:
            for stretch in stepper.advance(steps):
                self._keep(stretch, harvest, places, stepper.layout.count)
                if progress:
                    progress(stretch.last / steps)
        except BaseException:
            stepper.close()
            raise
        self._stepper = stepper
        harvest.step_seconds += stepper.seconds
        self._keep_diagnosis(stepper, harvest, places)
        self._keep_weights(stepper, harvest, places)

    def keep_checkpoints(self, harvest: Harvest, places: Indices) -> None:
        """After a run, put the checkpoint of member m at places[m] in the harvest."""
        assert self._stepper
        checkpoints = member_checkpoints(self._stepper, self.template.config.network)
        harvest.checkpoints.update(zip(places.tolist(), checkpoints, strict=False))

    def _keep(self, stretch: Stretch, harvest: Harvest, places: Indices, count: int) -> None:
        description = self.template.description
        is_a_range = places[-1] - places[0] == len(places) - 1  # they rise
        where = slice(places[0], places[-1] + 1) if is_a_range else places
        for trace in description.recording.traces:
            key = trace.population, trace.variable
            frames = trace.frames(stretch.first, stretch.last)
            values = stretch.frames[key].reshape(len(frames), count, len(trace.cells))
            harvest.traces[key][frames.start : frames.stop, where] = values[:, : len(places)]
        for name, (times, stacked_cells) in stretch.spikes.items():
            members, cells = np.divmod(stacked_cells.astype(np.int64), max(description.sizes[name], 1))
            wanted = slice(None) if len(places) == count else members < len(places)
            harvest.spikes[name].append((np.array(times[wanted]), places[members[wanted]], cells[wanted]))

    def _keep_diagnosis(self, stepper: StackStepper, harvest: Harvest, places: Indices) -> None:
        faults = stepper.faults()
        for member, fault in faults.items():
            if member < len(places) and places[member] not in harvest.errors:
                harvest.errors[int(places[member])] = fault.explained(stepper.plan.run)
                harvest.good_steps[places[member]] = fault.step
        for message, members in self._notices + stepper.notices():
            concerned = [
                place for place in places[members[members < len(places)]].tolist() if place not in harvest.errors
            ]
            if concerned:
                harvest.notes.setdefault(message, []).extend(concerned)

    def _keep_weights(self, stepper: StackStepper, harvest: Harvest, places: Indices) -> None:
        for number, pathway in enumerate(stepper.plan.network.plastic):
            weights = stepper.weights(number)
            starts = pathway.incoming_starts[
                np.arange(len(places) + 1) * self.template.builder.network.sizes[pathway.target]
            ]
            for member, place in enumerate(places.tolist()):
                harvest.weights.setdefault(place, {})[number] = weights[starts[member] : starts[member + 1]]

    def close(self) -> None:
        if self._stepper:
            self._stepper.close()
        self._builder = self._stepper = self._built_for = None
