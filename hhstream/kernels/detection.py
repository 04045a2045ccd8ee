"""Timing spikes inside the step, and catching the first state that goes wrong."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from hhstream.ir.language import atomic, integer, is_finite, maximum, real, where, wide
from hhstream.ir.records import Array, Record
from hhstream.ir.tracing import kernel
from hhstream.ir.values import Integer, Operand, Value
from hhstream.kernels.formulas import Formulas, apply
from hhstream.kernels.short_term import Resources
from hhstream.kernels.spikes import Moments, SpikeLog
from hhstream.kernels.tasks import Cells, Row, Same, Task

if TYPE_CHECKING:
    from hhstream.kernels.instances import RowAtNodes

# A crossing this soon after a spike is that spike, ringing; it is reported, not counted. Ringing has a period of two
# steps, and this covers two periods with some room.
RINGING_STEPS = 4.5
# In a cable, the upstroke sets a compartment ringing against its neighbours, which dies away slowly. The spike may
# then fall through the threshold several times. This is looked for within both of these limits.
_CABLE_RINGING_STEPS = 12.5
_CABLE_RINGING_TIME = 1.25  # ms
# Places in a population's report: its first fault, whether it rang, how far a gate left 0 to 1 (in thousandths),
# whether a spike on its way to a synapse that learns was lost, on a GPU how many spikes its log holds, and how many
# substeps its cells have taken. In a refined run, ringing means that a cell fired twice in one step.
FAULT, RINGING, GATE_EXCESS, HISTORY_FULL, SPIKES, SUBSTEPS, REPORT_WORDS = range(7)
NO_FAULT = 2**63 - 1
_BAD_TAU = 0x8000
BAD_RESET = _BAD_TAU - 1  # as a FaultCode's number: a reset left the voltage past the threshold


def ringing_steps(dt: float, *, in_a_cable: bool) -> float:
    """Return for how many steps of `dt` ms after a spike a crossing is taken as ringing."""
    if not in_a_cable:
        return RINGING_STEPS
    return max(RINGING_STEPS, min(_CABLE_RINGING_STEPS, _CABLE_RINGING_TIME / dt))


class FaultCode(NamedTuple):
    """What went wrong. In one integer, the earliest fault is the smallest, whichever thread comes first."""

    offset: int
    cell: int
    bad_tau: bool
    number: int  # of the state that is not finite, or of the checked tau

    @classmethod
    def unpack(cls, key: int) -> "FaultCode":
        return cls(key >> 47, key >> 16 & 0x7FFFFFFF, bool(key & _BAD_TAU), key & (_BAD_TAU - 1))


@dataclass
class Report(Record):
    """One population's part of the words that the host reads after each chunk."""

    words: Array
    first: int

    def keep(self, extreme: str, place: int, value: Operand) -> None:
        """Keep the `min` or the `max` of a value and a word of the report, or `add` it. Any thread may."""
        atomic(extreme, self.words, self.first + place, value)


@kernel
def _cubic_crossing(level: Operand, rise: Operand, first: Operand, last: Operand) -> Operand:
    """Return the share of the step at which the voltage has risen by `level`, by bisection.

    The voltage is the cubic that goes from 0 to `rise`, with the slopes `first` and `last` at the step's ends. All four
    are in mV. The loop ends with the precision, whatever they are.
    """
    fraction = 1.0
    width = 0.5
    while fraction - width < fraction and width > 1e-12:
        x = fraction - width
        if x * (first + x * (3 * rise - 2 * first - last + x * (first + last - 2 * rise))) >= level:
            fraction = x
        width /= 2
    return fraction


@dataclass
class Threshold(Record):
    """When cells fire."""

    old_voltage: Row
    voltage: Row
    slopes: tuple[Row, ...]  # dt × dv/dt at both ends of the step, where crossings are cubic
    level: Row | Same
    refractory: Row | Same  # in steps
    ringing: float  # see ringing_steps
    last_spike: Moments
    falling: bool
    resets: bool  # whether a spike resets the voltage. Then a cell fires whenever it is past the threshold

    def past(self, voltage: Operand, cell: Integer) -> Operand:
        """Return how far a voltage lies beyond the threshold."""
        return self.upward(wide(voltage) - wide(self.level[cell]))

    def upward(self, change: Operand) -> Operand:
        """Return a change of voltage with the sign that makes a crossing positive."""
        return -change if self.falling else change

    @kernel
    def crossing(self, cell: Integer) -> Operand:
        """Return where in the step the voltage passed the threshold, or -1."""
        old, new = self.past(self.old_voltage[cell], cell), self.past(self.voltage[cell], cell)
        rise = self.upward(wide(self.voltage[cell]) - wide(self.old_voltage[cell]))  # mV
        fraction = -1.0
        if old < 0 <= new < math.inf:
            if self.slopes:
                fraction = _cubic_crossing(-old, rise, *(self.upward(wide(slope[cell])) for slope in self.slopes))
            else:
                fraction = -old / rise
        elif self.resets and 0 <= new < math.inf:
            fraction = 0.0
        return fraction


@dataclass
class Reset(Record):
    """See model.stepping.resets."""

    formulas: Formulas
    fraction: Row
    voltage: Row | None  # what the assignments gave, if they set it


@dataclass
class Substep(Record):
    """Where the substep that a cell has just taken lies in its step; see model.stepping.refining."""

    elapsed: Row
    length: Row

    def in_step(self, cell: Integer, fraction: Operand) -> Value:
        """Turn a share of the cell's last substep into a share of the whole step."""
        end = wide(self.elapsed[cell])
        return maximum(where(end == 0, 1.0, end) - wide(self.length[cell]) * (1 - fraction), 0.0)


@dataclass
class Detect(Task):
    """Looks at the cells that their step has flagged. After a substep, a spike is kept for `announce` to log."""

    cells: Cells
    log: SpikeLog
    attention: Row
    threshold: Threshold | None  # cells with no voltage have none
    reset: Reset | None
    resources: dict[str, Resources]
    states: tuple[Row, ...]  # in the order in which a fault passes from one to the next
    gates: tuple["Row | RowAtNodes", ...]
    bad_tau: Row | None
    report: Report
    substep: Substep | None = None

    @kernel
    def fault(self, cell: Integer, fires: Operand) -> Integer:
        """Return the low bits of a FaultCode, or -1."""
        code = -1
        if not fires:  # a fault beside a spike shows a step later
            for number, state in reversed(list(enumerate(self.states))):
                code = code if is_finite(state[cell]) else number
        if self.bad_tau is not None and self.bad_tau[cell] != 0:
            code = integer(self.bad_tau[cell]) + (_BAD_TAU - 1)
        return code

    def ring(self, cell: Integer) -> None:
        self.report.keep("max", RINGING, 1)

    def fail(self, cell: Integer, step: int, offset: int, code: Integer) -> None:
        """Report a fault, and end the chunk. `code` holds the low bits of a FaultCode."""
        self.report.keep("min", FAULT, offset << 47 | self.cells.identity(cell) << 16 | code)
        self.log.stop(offset)

    @kernel
    def fire(self, threshold: Threshold, cell: Integer, step: int, offset: int, crossing: Operand) -> None:
        """Count a crossing as a spike and apply any reset, unless it comes too soon after the last."""
        fraction = crossing if self.substep is None else self.substep.in_step(cell, crossing)
        since = threshold.last_spike.since(cell, step, fraction)
        if not threshold.resets and since < threshold.refractory[cell]:
            return
        if self.substep is not None:
            too_soon = threshold.last_spike.steps[cell] == step
        else:
            too_soon = not threshold.resets and since < threshold.ringing
        if too_soon:
            self.ring(cell)
            return
        threshold.last_spike.set(cell, step, fraction)
        if self.reset is not None:
            self.reset.fraction[cell] = crossing
            apply(self.reset.formulas.code, self.reset.formulas.places(offset), cell)
            if self.reset.voltage is not None and not threshold.past(self.reset.voltage[cell], cell) < 0:
                self.fail(cell, step, offset, BAD_RESET)
        if self.substep is None:
            self.announce(cell, step, offset, fraction)

    def announce(self, cell: Integer, step: int, offset: int, fraction: Operand) -> None:
        """Log a spike, with the efficacy that it has at each synapse with short-term plasticity."""
        spikes = self.log.spikes
        entry = self.log.new_entry(cell, step, offset)
        identity = self.cells.identity(cell)
        spikes.offsets[entry] = offset
        spikes.fractions[entry] = fraction
        spikes.cells[entry] = identity
        for name, resources in self.resources.items():
            spikes.efficacies[name][entry] = resources.release(identity, step, fraction)

    @kernel
    def check_gates(self, step: int) -> None:
        """Report how far gates have left the range from 0 to 1, which is a sign of too coarse a step."""
        for cell in self.log.watched(step):
            excess = max(real(0.5), *(abs(gate[cell] - 0.5) for gate in self.gates)) - 0.5
            if excess > 0.01:
                self.report.keep("max", GATE_EXCESS, integer(1000 * min(excess, 1e6)))

    @kernel
    def look_at(self, cell: Integer, step: int, offset: int) -> None:
        """Find out whether a flagged cell has fired or failed."""
        fraction = -1.0 if self.threshold is None else self.threshold.crossing(cell)
        code = self.fault(cell, fraction >= 0)
        if code >= 0:
            self.fail(cell, step, offset, code)
        elif self.threshold is not None and fraction >= 0:
            self.fire(self.threshold, cell, step, offset, fraction)

    @kernel
    def run(self, step: int, offset: int) -> None:
        self.log.begin_step(offset)
        for cell in self.cells.flagged(self.attention):
            self.look_at(cell, step, offset)
        if self.gates:
            self.check_gates(step)
