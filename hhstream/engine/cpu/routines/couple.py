"""Graded synapses and gap junctions: weighted sums over other cells.

A sweep of the gap solve moves each cell towards the voltage u at which
u = v + free + gain × J(u), where J is the gap current, holding its neighbours still.
"""

from typing import Any

from numba import float64

from hhstream.engine.cpu.jobs import Couple
from hhstream.engine.cpu.routines.machine import address_of, view


def define(real: Any) -> Any:
    def couple(job: Couple, step: int, offset: int) -> None:
        values, starts, sources, weights, pools = job.values, job.starts, job.sources, job.weights, job.pools
        for cell in range(job.count):
            own = values[job.own + cell]
            received, reference = 0.0, job.own_share * own
            for connection in range(starts[cell], starts[cell + 1]):
                received += weights[connection] * (values[sources[connection]] - reference)
            for at in range(0, 3 * job.pool_count, 3):
                received += view(float64, pools[at + 1])[cell] * (view(float64, pools[at])[0] - pools[at + 2] * own)
            if address_of(job.next_values):
                gain = float64(job.gain[cell])
                residual = (job.voltage[cell] - own) + job.free[cell] + gain * received
                better, older = own + residual / (1 + gain * job.total[cell]), job.next_values[cell]
                job.next_values[cell] = better if job.sweep_weight == 1 else older + job.sweep_weight * (better - older)
            else:
                job.out[cell] = received

    return couple
