"""Short-term plasticity, solved exactly between spikes.

The model is that of Tsodyks and Markram (1997) and Markram, Wang and Tsodyks (1998). With a time of
inactivation it has the third state of Tsodyks, Uziel and Markram (2000).
"""

from dataclasses import dataclass

from hhstream.ir.language import where, wide
from hhstream.ir.records import Array, Record
from hhstream.ir.tracing import kernel
from hhstream.ir.values import Integer, Operand, Value
from hhstream.kernels.elementary import exp
from hhstream.kernels.spikes import Moments, SpikeList
from hhstream.kernels.tasks import Job, Workers


def _decay(elapsed: Value, tau: Operand) -> Value:
    """Return exp(-elapsed / tau), or 0 for a tau of 0."""
    return where(tau > 0, exp(-elapsed / tau), 0.0)


@dataclass
class Resources(Record):
    """The state of each source cell, just after its last spike. Time constants are in steps, and 0 turns one off."""

    use: Array  # u: the share of the available resources that a spike releases
    left: Array  # x: the share of all resources that is available
    active: Array  # y: the share that has been released, and has not begun to recover
    last: Moments
    resting_use: float
    depression: float
    facilitation: float
    inactivation: float

    @kernel
    def release(self, cell: Integer, step: Integer, fraction: Operand) -> Value:
        """Spend resources on a spike, and return the share of its weight that it carries: u x.

        Between spikes  du/dt = -u / facilitation,  dy/dt = -y / inactivation  and  dx/dt = (1 - x - y) / depression.
        A spike adds  resting_use × (1 - u)  to u, and then moves u x from x to y.
        """
        since = self.last.since(cell, step, fraction)
        recovery = _decay(since, self.depression)
        spent = (1 - self.left[cell]) * recovery
        active = wide(0.0)
        if self.active[cell] > 0 and self.inactivation > 0 and self.depression > 0:
            # What was still active began to recover late. The series serves where the two time constants meet.
            active = self.active[cell] * _decay(since, self.inactivation)
            gap = since / self.inactivation - since / self.depression
            late = where(
                abs(gap) < 1e-3, active * (1 + gap / 2 + gap * gap / 6), (self.active[cell] * recovery - active) / gap
            )
            spent += late * since / self.depression
        use = self.use[cell] * _decay(since, self.facilitation)
        use += self.resting_use * (1 - use)
        released = use * (1 - spent)
        self.use[cell], self.left[cell], self.active[cell] = use, (1 - use) * (1 - spent), active + released
        self.last.set(cell, step, fraction)
        return released


@dataclass
class Adapt(Job):
    """Gives their efficacies to spikes that were not detected here. A cell's spikes are taken in turn."""

    workers: Workers
    spikes: SpikeList
    earlier: Array  # for each spike, the entry of its cell's previous one, or -1
    later: Array  # and of its next one
    resources: dict[str, Resources]
    size: int  # of the population

    @property
    def threads(self) -> int:
        return min(self.size, 8192)

    @kernel
    def run(self, step: int, offset: int) -> None:
        spikes = self.spikes
        first, stop = spikes.ends[offset], spikes.ends[self.workers.until(offset)]
        for head in self.workers.share(first, stop):
            entry = head if self.earlier[head] < first else stop
            while 0 <= entry < stop:
                own_step = step + (spikes.offsets[entry] - offset)
                for name, resources in self.resources.items():
                    spikes.efficacies[name][entry] = resources.release(
                        spikes.cells[entry], own_step, spikes.fractions[entry]
                    )
                entry = self.later[entry]
