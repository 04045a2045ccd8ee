"""From a projection's `connect` to its connections. docs/architecture.md says how to add a rule."""

from collections.abc import Iterator

from hhstream.config import schema
from hhstream.config.arithmetic import Computed
from hhstream.config.sonata_schema import EdgeFile
from hhstream.network.connections import drawn_rules, listed_rules
from hhstream.network.connections.patterns import Edges, Indices, Pattern, Sides
from hhstream.network.connections.sonata_edges import SonataEdges

__all__ = ["Edges", "Indices", "Rule"]


def _pattern(sides: Sides) -> Pattern:
    """Return the rule that the projection names. Each has a case here."""
    match sides.spec.connect:
        case "all_to_all":
            return drawn_rules.AllToAll(sides)
        case "one_to_one":
            return drawn_rules.OneToOne(sides)
        case schema.Connect(probability=Computed() as formula):
            return drawn_rules.ProbabilityByDistance(sides, formula)
        case schema.Connect(probability=int() | float() as probability):
            return drawn_rules.Probability(sides, probability)
        case schema.Connect(in_degree=int() as degree):
            return drawn_rules.InDegree(sides, degree)
        case schema.Connect(out_degree=int() as degree):
            return drawn_rules.OutDegree(sides, degree)
        case schema.Connect(pairs=pairs) if pairs is not None:
            return listed_rules.Pairs(sides, pairs)
        case schema.Connect(file=str() as name):
            return listed_rules.from_edge_file(sides, name)
        case schema.Connect(edges=EdgeFile() as edges):
            return SonataEdges(sides, edges)
        case schema.Connect(rule="matrix") as connect:
            return listed_rules.from_matrix(sides, connect)
    raise NotImplementedError(f"the schema knows a rule that has no case here: {sides.spec.connect}")


class Rule(Sides):
    """A projection's rule between two populations. Making it checks the rule, but draws nothing yet."""

    def __post_init__(self) -> None:
        super().__post_init__()
        connect = self.spec.connect
        self.name = connect if isinstance(connect, str) else connect.rule
        self.pattern = _pattern(self)

    @property
    def value(self) -> Indices:
        """The connections of a rule that lists them, as [connections, 2]."""
        assert isinstance(self.pattern, listed_rules.Pairs)
        return self.pattern.pairs

    @property
    def expected_count(self) -> float:
        return self.pattern.expected_count

    def blocks(self, wanted: range | None = None) -> Iterator[Edges]:
        """Yield the connections. Blocks with no target in `wanted` may be left out."""
        if self.unordered:
            return self.pattern.unordered_blocks()
        return self.pattern.blocks(range(self.sizes[1]) if wanted is None else wanted)
