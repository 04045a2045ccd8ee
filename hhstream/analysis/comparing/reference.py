"""The RK4 reference of a comparison, and the estimate of its own error."""

import math
from dataclasses import dataclass
from typing import Any

from hhstream.analysis.comparing.differences import Difference, difference
from hhstream.analysis.comparing.trials import Trial, Trials, is_recurrent, replaying
from hhstream.errors import DivergenceError
from hhstream.network.parts import Network
from hhstream.results.result import Result

LONGEST_SPIKING_STEP = 0.025  # ms
_HALVINGS = 6
# RK4's error falls 16-fold when its step is halved, but only 4-fold where spikes arrive inside steps.
# So the finer of two runs is off by at most a third of their difference.
_SHARE_LEFT = 1 / 3
MARGIN = 5  # an error is judged only if it is this many times the reference's own


@dataclass(frozen=True)
class Reference:
    """`result` is what runs are compared with. `replayed` is what replays of `replay` are compared with."""

    dt: float
    result: Result
    replay: Network | None
    replayed: Result
    chaotic: bool
    refinement: Difference  # between the reference and its run at twice the step

    @property
    def error_ms(self) -> float:
        return self.refinement.matching.summary()["mean_error_ms"] * _SHARE_LEFT

    @property
    def error(self) -> float:
        """In the unit of `Difference.error`."""
        return self.refinement.error * _SHARE_LEFT

    def summary(self) -> dict[str, Any]:
        matching = self.refinement.matching
        return {
            "method": "rk4",
            "dt_ms": self.dt,
            "spikes": sum(len(self.result._spike_store(name)) for name in self.result.recorded_spikes),
            "error_ms": self.error_ms,
            "trace_error_percent": self.refinement.trace_error * _SHARE_LEFT,
            "unsettled_spikes": matching.missed + matching.extra,
        }


def _finished(trial: Trial) -> Result:
    if trial.result is None:
        raise DivergenceError(f"the RK4 reference failed even at dt = {trial.dt:g} ms: {trial.remark}")
    return trial.result


def make_reference(trials: Trials, dt: float) -> Reference:
    """Run RK4 at `dt`, or the first half of it that is stable, and again at half that."""
    first = trials.run("rk4", dt, "reference")
    for _ in range(_HALVINGS):
        if first.result is None:
            first = trials.run("rk4", first.dt / 2, "reference")
    coarse, dt = _finished(first), first.dt
    chaotic = False
    if is_recurrent(trials.network):
        # If even a close run parts from it, refining the reference would only measure the chaos.
        probe = trials.run("modified_tustin", dt, "test for chaos").result
        chaotic = probe is None or not math.isnan(difference(coarse, probe).parted)
    replays = is_recurrent(trials.network) and any(
        pathway.source in trials.spiking for pathway in trials.network.pathways
    )
    if chaotic and replays:
        replay = replaying(trials.network, coarse)
        fine = _finished(trials.run("rk4", dt / 2, "reference, refined", replay))
        return Reference(dt / 2, coarse, replay, fine, True, difference(fine, coarse))
    fine = _finished(trials.run("rk4", dt / 2, "reference, refined"))
    return Reference(
        dt / 2, fine, replaying(trials.network, fine) if replays else None, fine, chaotic, difference(fine, coarse)
    )
