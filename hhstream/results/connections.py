"""The connections of a run. They follow from its config and seed, so only weights that have learned are stored."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from hhstream.config.units import convert, whole_cell_unit
from hhstream.errors import InputError, needs, suggest
from hhstream.network.parts import Drawn, Edges, Network, is_hidden

if TYPE_CHECKING:
    import pandas
    from scipy.sparse import csr_array

Learned = Callable[[int], NDArray[np.float32]]  # the weights of a pathway that learns, by its number


@dataclass(frozen=True, repr=False)
class Connections:
    """Connections by target, and then by source. `weights` are in `unit`, and `delays` in ms.

    Where the targets are branched, `places` names the compartment of each, whose area the weight is for.
    `parameters` has those that a projection sets for each connection, in the units in which formulas see them.
    """

    sources: NDArray[np.int64]
    targets: NDArray[np.int64]
    weights: NDArray[np.float64]
    delays: NDArray[np.float64]
    unit: str
    shape: tuple[int, int]
    places: NDArray[np.str_] | None = None
    parameters: dict[str, NDArray[np.float64]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.sources)

    def __repr__(self) -> str:
        return f"<Connections: {len(self):,} from {self.shape[0]:,} cells to {self.shape[1]:,}, in {self.unit}>"

    def to_sparse(self) -> "csr_array":
        """Return the weights as a SciPy array with a row for each source. Repeated connections add up."""
        from scipy.sparse import csr_array

        return csr_array((self.weights, (self.sources, self.targets)), shape=self.shape)

    def columns(self) -> dict[str, NDArray[np.generic]]:
        """Return the columns of an edge file."""
        columns: dict[str, NDArray[np.generic]] = {
            "source": self.sources,
            "target": self.targets,
            f"weight ({self.unit})": self.weights,
            "delay (ms)": self.delays,
        }
        return columns | ({} if self.places is None else {"place": self.places}) | self.parameters

    def to_pandas(self) -> "pandas.DataFrame":
        """Return a DataFrame with a row for each connection."""
        return needs("pandas", "pandas").DataFrame(self.columns())


def kinds_of(network: Network) -> list[tuple[str, str, str]]:
    """Return each source, target and synapse that a projection has."""
    shown = [projection for projection in network.projections if not is_hidden(projection.ends[0])]
    return list(dict.fromkeys((*projection.ends, projection.synapse.name) for projection in shown))


def _in_one_unit(projections: list[Drawn], tables: list[Edges]) -> str:
    """Return the unit of the weights. Where only some targets are described as whole cells, convert the others'."""
    per_area = projections[0].synapse.weight_unit
    shown = [projection.target.shown_unit(per_area) for projection in projections]
    if len(set(shown)) == 1:
        return shown[0].name
    whole = whole_cell_unit(per_area)
    for number, table in enumerate(tables):
        if shown[number] == per_area and len(table.sources):
            if table.areas is None:
                raise InputError(
                    f"some of these weights are in {whole.name}, and others in {per_area.name} for cells that have "
                    "no area. Give the population an 'area'"
                )
            tables[number] = table._replace(weights=table.weights / convert(1.0, whole, per_area, table.areas))
    return whole.name


def connections_of(network: Network, source: str, target: str, synapse: str | None, learned: Learned) -> Connections:
    """Gather the projections from `source` to `target`. `synapse` may be None if they all have the same one."""
    kinds = kinds_of(network)
    synapses = [name for *ends, name in kinds if ends == [source, target]]
    if not synapses:
        pairs = [f"{first} -> {second}" for first, second, _ in kinds]
        raise InputError(
            f"no projection leads from '{source}' to '{target}'. {suggest(f'{source} -> {target}', pairs)}"
        )
    if synapse not in synapses and (synapse is not None or len(synapses) > 1):
        raise InputError(f"say which synapse from '{source}' to '{target}': {', '.join(synapses)}")
    own = [
        each for each in network.projections if each.ends == (source, target) and synapse in (None, each.synapse.name)
    ]
    learning = [id(each) for each in network.projections if each.synapse.learning]
    tables = []
    for projection in own:
        table = projection.table()
        if projection.synapse.learning:
            table = table._replace(weights=learned(learning.index(id(projection))))
        tables.append(table)

    unit = _in_one_unit(own, tables)

    def joined(column: str) -> NDArray[Any]:
        return np.concatenate([getattr(table, column) for table in tables if getattr(table, column) is not None])

    order = np.lexsort((joined("serials"), joined("targets") << 32 | joined("sources")))
    places = None
    if len(order) and any(table.places is not None for table in tables):
        named = [np.full(len(x.sources), "soma(0.5)") if x.places is None else x.places for x in tables]
        places = np.concatenate(named)[order]
    parameters = {}
    for name in dict.fromkeys(name for table in tables for name in table.parameters):
        parameters[name] = np.concatenate([x.parameters.get(name, np.full(len(x.sources), np.nan)) for x in tables])[
            order
        ]
    return Connections(
        sources=joined("sources")[order],
        targets=joined("targets")[order],
        weights=joined("weights")[order].astype(float),
        delays=joined("delays")[order],
        unit=unit,
        shape=(network.size_of(source), network.size_of(target)),
        places=places,
        parameters=parameters,
    )
