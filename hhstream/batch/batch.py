"""`hhstream.Batch`."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Self

from hhstream.batch.members import SEED, BatchValues, MemberTable, read_table
from hhstream.batch.result import BatchResult
from hhstream.batch.running import Runner
from hhstream.batch.variation import Variation
from hhstream.config import units
from hhstream.config.loading import ConfigLike, load_config
from hhstream.engine.mpi import launched_team
from hhstream.engine.notebook import notebook_progress
from hhstream.errors import warn
from hhstream.network.build import plan_network
from hhstream.network.recording.selection import warn_of_rounded_times


class Batch:
    """Many copies of one network, each with its own values, which run side by side.

    A copy is a member, and gives what a run of its own would. The network is built at the first `run`, and later
    runs only give it other values.

    Args:
        config: the path of a YAML file, or the same content as a dict.
        names: what differs between members: the config's own parameters, or dotted paths as for `--set`.
        overrides: maps dotted paths to values that replace them in all members.
        mpi: whether to share out the members among the ranks of mpiexec or srun. Every rank then has to make the same
            calls, and gets the whole result.

    Example:
        batch = hhstream.Batch("configs/hodgkin_huxley.yaml", ["populations.axon.parameters.na.conductance"])
    """

    def __init__(
        self,
        config: ConfigLike,
        names: Sequence[str],
        overrides: Mapping[str, object] | None = None,
        *,
        mpi: bool = False,
    ) -> None:
        settings = load_config(config, overrides)
        warn_of_rounded_times(settings)
        self._variation = Variation(settings, names)
        self._variation.check_paths(plan_network)
        self._runner = Runner(self._variation, team=launched_team() if mpi else None)
        self._warned: set[str] = set()

    @property
    def names(self) -> list[str]:
        """What differs between members, in the order of an array's columns."""
        return list(self._variation.names)

    def run(self, values: BatchValues) -> BatchResult:
        """Simulate a member for each set of values, from t = 0.

        Args:
            values: {name: a value for each member}, or an array [members, names]. As in a config, a bare number is in
                the bare unit, such as mS/cm2. Others are given as "5 nS", as {"values": array, "unit": "nS"}, or as
                an array of pint, Neo or Brian.

        Example:
            result = hhstream.Batch("configs/hodgkin_huxley.yaml", ["inputs.0.current"]).run([5, 10, 20])
        """
        table = read_table(values, self._variation.names)
        self._warn_of_bare_numbers(table)
        with notebook_progress() as progress:
            return self._runner.run(table, progress)

    def _warn_of_bare_numbers(self, table: MemberTable) -> None:
        """Bare numbers are easily meant in the unit that the config has there."""
        for name, column in table.columns.items():
            if column.unit or name == SEED or name in self._warned:
                continue
            self._warned.add(name)
            written = self._variation.written_value(name)
            with suppress(ValueError):
                unit = units.parse_quantity(written).unit
                if unit and unit != units.working_unit(unit) and unit not in units.BARE:
                    warn(
                        f"the config gives '{name}' as {written}, but the batch's values have no unit, so they may not "
                        f"be read in {unit.name}. Give them as {{'values': [...], 'unit': '{unit.name}'}}"
                    )

    def close(self) -> None:
        """Release the worker threads and the network now, rather than when the batch is collected."""
        self._runner.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<hhstream.Batch over {', '.join(self.names)}>"
