"""Candidates × sweeps, as a fit needs them: each candidate's values under each of a recording's commands.

This is for hhstream's own use, and is no part of the public interface.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hhstream.batch.members import BatchValues, MemberTable, read_table
from hhstream.batch.result import BatchResult
from hhstream.batch.running import Runner, summary_of_warnings
from hhstream.batch.variation import Variation
from hhstream.config.document import Document, copied, from_python
from hhstream.config.loading import Config, load_config
from hhstream.program.team import Team


@dataclass(frozen=True)
class SweepResults:
    """Member s × candidates + c of `members` is candidate c in sweep s. `warnings` were held back."""

    members: BatchResult
    sweeps: int
    warnings: list[str]

    @property
    def failed(self) -> NDArray[np.bool_]:
        """[sweeps, candidates]: whether it diverged, or had values that the model refuses."""
        return self.members.failed.reshape(self.sweeps, -1)

    def traces(self, population: str, variable: str = "v") -> NDArray[np.floating]:
        """Return [frames, sweeps, candidates, cells], contiguous and without a copy. It is NaN after a failure."""
        values = self.members.values(population, variable).transpose(1, 0, 2)
        return values.reshape(len(values), self.sweeps, len(self.members) // self.sweeps, values.shape[2])


def _with_inputs(config: Config, sweeps: Sequence[Sequence[Mapping[str, object]]]) -> tuple[Config, dict[int, int]]:
    """Add the sweeps' inputs to a config. Returns it, and the sweep of each new input by its number."""
    document = Document(copied(config.written.data), dict(config.written.origins))
    inputs = document.data["network"]["inputs"] = document.data["network"].get("inputs") or []
    input_sweeps = {}
    for sweep, own in enumerate(sweeps):
        for written in own:
            input_sweeps[len(inputs)] = sweep
            inputs.append(None)
            document.graft(("network", "inputs", len(inputs) - 1), from_python(written, f"sweep {sweep}"))
    return load_config(document), input_sweeps


class SweepBatch:
    """Runs each candidate in each sweep. A sweep's waveform is stored and integrated once, for all runs.

    Args:
        config: the model, with what to record. Its own inputs act in every sweep.
        names: what differs between candidates, as for `Batch`.
        sweeps: for each sweep, its further inputs, each as under the config's `inputs`.
        by_sweep: names that differ between sweeps, such as an initial voltage, with a value for each sweep.
        team: MPI ranks to share out the members. All have to make the same calls, and all get the whole result.
    """

    def __init__(
        self,
        config: Config,
        names: Sequence[str],
        sweeps: Sequence[Sequence[Mapping[str, object]]] = ((),),
        by_sweep: Mapping[str, object] | None = None,
        team: Team | None = None,
    ) -> None:
        self.names = list(names)
        self.sweeps = len(sweeps)
        self._by_sweep = read_table(by_sweep, list(by_sweep)).columns if by_sweep else {}
        config, input_sweeps = _with_inputs(config, sweeps)
        variation = Variation(config, [*self.names, *self._by_sweep])
        self._runner = Runner(variation, input_sweeps=input_sweeps, tolerant=True, team=team)

    def run(self, values: BatchValues) -> SweepResults:
        """Run the candidates, which are given as to `Batch.run`. Only if all of them are refused is that an error."""
        candidates = read_table(values, self.names)
        sweep_of, candidate_of = np.divmod(np.arange(self.sweeps * len(candidates)), len(candidates))
        by_sweep = MemberTable(self._by_sweep, np.arange(self.sweeps)).take(sweep_of)
        table = MemberTable(candidates.take(candidate_of).columns | by_sweep.columns, sweep_of)
        members = self._runner.run_quietly(table)
        return SweepResults(members, self.sweeps, summary_of_warnings(members, table))

    def close(self) -> None:
        self._runner.close()
