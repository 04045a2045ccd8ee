"""Scoring candidates by the trace itself: the rms difference from the recording, over the recording's range."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hhstream.backends.cpu.native import host_call
from hhstream.fitting.description import Description, Experiment
from hhstream.fitting.objective import Objective, Report, Score, count_of
from hhstream.fitting.replay import Replay, Responses, jumps_of
from hhstream.fitting.space import Floats, Values
from hhstream.formats.recordings.sweeps import Sweep
from hhstream.ir.records import Array, Record
from hhstream.ir.tracing import kernel


@dataclass
class _SumOfSquares(Record):
    """Adds up each candidate's squared differences from the samples. It is run with their numbers."""

    responses: Array  # [frames, sweeps, candidates]
    scale: float
    frame_size: int
    places: Array  # for each sample, the first candidate's value in the frame before it
    shares: Array  # and how far it lies towards the next frame
    recorded: Array
    sums: Array  # out: [candidates]

    @kernel
    def run(self, samples: int, candidates: int) -> None:
        for sample in range(samples):
            place = self.places[sample]
            share = self.shares[sample]
            recorded = self.recorded[sample]
            for candidate in range(candidates):
                earlier = self.responses[place + candidate]
                later = self.responses[place + self.frame_size + candidate]
                difference = (earlier + (later - earlier) * share) * self.scale - recorded
                self.sums[candidate] += difference * difference


def _counted_samples(sweep: Sweep, experiment: Experiment) -> Array:
    """A clamp's current has two values at the very moment of a step, so that sample does not count."""
    counts = experiment.counts(sweep, sweep.times)
    if experiment.clamp == "voltage" and sweep.voltage is not None and (jumps := jumps_of(sweep.voltage)) is not None:
        counts[jumps] = False
    return counts


class TraceObjective(Objective):
    """The samples that count, of all sweeps, are laid end to end."""

    def __init__(
        self, description: Description, experiment: Experiment, sweeps: list[Sweep], run: Mapping[str, object]
    ) -> None:
        names = list(description.fit.parameters)
        exact_run = {**run, "precision": "float64"}  # least squares takes differences of nearly equal traces
        self.replay = Replay(description.model, names, experiment, sweeps, sweeps[0].interval, exact_run)
        self.candidates = self.replay.candidates
        sweep_numbers, positions, recorded = [], [], []
        for number, sweep in enumerate(sweeps):
            counts = np.flatnonzero(_counted_samples(sweep, experiment))[:: description.thinning]
            positions.append((sweep.times[counts] - self.replay.times(number)[0]) / self.replay.every)
            recorded.append(sweep.response[counts])
            sweep_numbers.append(np.full(len(counts), number))
        self.sweep_numbers = np.concatenate(sweep_numbers)
        self.recorded = np.concatenate(recorded)
        position = np.round(np.concatenate(positions), 6)
        self.frames = np.minimum(position.astype(np.int64), self.replay.frames - 2)
        self.shares = position - self.frames
        self.rows = self.frames * len(sweeps) + self.sweep_numbers

        # Held-out sweeps are measured by the range of the fitted ones, so that the two losses can be compared.
        yardstick = experiment.sweeps(held_out=False) or sweeps
        self.range = float(np.ptp(np.concatenate([x.response[_counted_samples(x, experiment)] for x in yardstick])))
        if self.range == 0:
            raise experiment.place.error("the response never changes in the times that count")

    def _differences(self, responses: Responses) -> Floats:
        """Return [candidates, samples], as shares of the range."""
        rows = responses.values.reshape(-1, responses.values.shape[2])
        simulated = rows[self.rows]
        if self.shares.any():
            simulated += (rows[self.rows + len(self.replay.sweeps)] - simulated) * self.shares[:, None]
        simulated *= responses.scale / self.range
        simulated -= self.recorded[:, None] / self.range
        return simulated.T

    def residuals(self, values: Values) -> Floats:
        responses = self.replay.run(values)
        if responses is None:
            return np.full((count_of(values), len(self.recorded)), np.nan)
        return self._differences(responses)

    def _losses(self, responses: Responses) -> Floats:
        _, sweeps, count = responses.values.shape
        squares = _SumOfSquares(
            responses=np.ascontiguousarray(responses.values).reshape(-1),
            scale=responses.scale,
            frame_size=sweeps * count,
            places=self.rows * count,
            shares=self.shares,
            recorded=self.recorded,
            sums=np.zeros(count),
        )
        host_call(squares).run(len(self.recorded), count)
        losses = np.sqrt(squares.sums / len(self.recorded)) / self.range
        return np.where(responses.failed | np.isnan(losses), np.inf, losses)

    def losses(self, values: Values) -> Floats:
        responses = self.replay.run(values)
        return np.full(count_of(values), np.inf) if responses is None else self._losses(responses)

    def report(self, values: Values) -> tuple[float, Report]:
        report = Report()
        responses = self.replay.run(values)
        if responses is None:
            return math.inf, report
        differences = self._differences(responses)[0]
        source = self.replay.experiment.recording.path.name
        for number, sweep in enumerate(self.replay.sweeps):
            error = float(np.sqrt(np.mean(differences[self.sweep_numbers == number] ** 2)))
            report.scores.append(Score(source, sweep.number, "rms", 0.0, error * self.range, self.range, error))
        report.overlays += self.replay.overlays(responses)
        return float(self._losses(responses)[0]), report
