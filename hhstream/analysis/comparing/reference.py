"""The reference of a comparison, and the estimate of its own error.

It is RK4, or for branched cells modified Tustin at a far smaller step than any that it judges.
"""

import math
from dataclasses import dataclass

from hhstream.analysis.comparing.differences import Difference, difference
from hhstream.analysis.comparing.rows import ReferenceSummary
from hhstream.analysis.comparing.trials import Trial, Trials, is_recurrent, replaying
from hhstream.errors import DivergenceError
from hhstream.network.parts import Network
from hhstream.results.result import Result

LONGEST_SPIKING_STEP = 0.025  # ms
_HALVINGS = 6
# RK4's error falls 16-fold when its step is halved, but only 4-fold where spikes arrive inside steps.
# Modified Tustin's falls 4-fold too. So the finer of two runs is off by at most a third of their difference.
_SHARE_LEFT = 1 / 3
MARGIN = 5  # an error is judged only if it is this many times the reference's own


@dataclass(frozen=True)
class Reference:
    """`result` is what runs are compared with. `replayed` is what replays of `replay` are compared with."""

    method: str
    dt: float
    result: Result
    replay: Network | None
    replayed: Result
    chaotic: bool
    refinement: Difference  # between the reference and its run at twice the step

    @property
    def error_ms(self) -> float:
        """The estimated mean error of the reference's own spike times."""
        return self.refinement.matching.mean_error * _SHARE_LEFT

    @property
    def error(self) -> float:
        """In the unit of `Difference.error`."""
        return self.refinement.error * _SHARE_LEFT

    def summary(self) -> ReferenceSummary:
        matching = self.refinement.matching
        return {
            "method": self.method,
            "dt_ms": self.dt,
            "spikes": sum(len(self.result._spike_store(name)) for name in self.result.recorded_spikes),
            "error_ms": self.error_ms,
            "trace_error_percent": self.refinement.trace_error * _SHARE_LEFT,
            "unsettled_spikes": matching.missed + matching.extra,
        }


REFINEMENT = 3  # odd, so that the centre of each compartment stays one
_WHOLE_ERROR = 1 / (1 - REFINEMENT**-2)  # second order in space: the finer cell keeps a ninth of the error


@dataclass(frozen=True)
class CompartmentError:
    """The error that comes from the size of the compartments, and that no step removes."""

    gap: Difference  # from the run with finer ones

    def summary(self) -> dict[str, float]:
        matching = self.gap.matching
        return {
            "error_ms": matching.mean_error * _WHOLE_ERROR,
            "rms_voltage_mv": self.gap.rms_voltage * _WHOLE_ERROR,
            "unsettled_spikes": matching.missed + matching.extra,
        }

    def sentence(self) -> str:
        """Return the note that tells the user of this error."""
        error = self.summary()
        parts = [f"{error['rms_voltage_mv']:.2g} mV rms"]
        if not math.isnan(error["error_ms"]):
            parts.insert(0, f"{error['error_ms']:.2g} ms in spike times")
        if error["unsettled_spikes"]:
            parts.append(f"{error['unsettled_spikes']} missing or extra spikes")
        return (
            f"The size of the compartments adds about {' and '.join(parts)}, at any step. "
            f"Halving their length quarters that."
        )


def _finished(trial: Trial) -> Result:
    """Return the result of one of the reference's runs, which must not have diverged."""
    if trial.result is None:
        name = "RK4 reference" if trial.method == "rk4" else "reference"
        raise DivergenceError(f"the {name} failed even at dt = {trial.dt:g} ms: {trial.remark}")
    return trial.result


def make_reference(trials: Trials, dt: float) -> Reference:
    """Run the reference's method at `dt`, or the first half of it that is stable, and again at half that."""
    method = trials.reference_method
    first = trials.run(method, dt, "reference", in_float64=True)
    for _ in range(_HALVINGS):
        if first.result is None:
            first = trials.run(method, first.dt / 2, "reference", in_float64=True)
    coarse = _finished(first)
    dt = first.dt
    chaotic = False
    if is_recurrent(trials.network):
        # If even a close run parts from it, refining the reference would only measure the chaos.
        probe = trials.run("modified_tustin", dt if method == "rk4" else 2 * dt, "test for chaos").result
        chaotic = probe is None or not math.isnan(difference(coarse, probe).parted)
    replays = is_recurrent(trials.network) and any(
        pathway.source in trials.spiking for pathway in [*trials.network.pathways, *trials.network.plastic]
    )
    replay = None
    if chaotic and replays:
        # Only the replay can be refined, so the free runs are compared with the coarser run.
        replay = replaying(trials.network, coarse)
        fine = _finished(trials.run(method, dt / 2, "reference, refined", replay, in_float64=True))
        result = coarse
    else:
        fine = _finished(trials.run(method, dt / 2, "reference, refined", in_float64=True))
        result = fine
        if replays:
            replay = replaying(trials.network, fine)
    return Reference(
        method=method,
        dt=dt / 2,
        result=result,
        replay=replay,
        replayed=fine,
        chaotic=chaotic,
        refinement=difference(fine, coarse),
    )
