"""What acts on a population, and what it acts on."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

from hhstream.model.assembly import Wiring
from hhstream.model.synapses.synapse_types import SynapseType
from hhstream.morphology.shape import Indices
from hhstream.network.forest.cells import Places

ByName = dict[str, list[Places]]


@dataclass
class Demands:
    """The keys hold for any population. The places under them are for branched cells only."""

    incoming: ByName = field(default_factory=lambda: defaultdict(list))  # by synapse: where it may land
    outgoing: ByName = field(default_factory=lambda: defaultdict(list))  # by graded synapse
    driven: ByName = field(default_factory=lambda: defaultdict(list))  # by port
    # The ids of nodes that need an instance, whichever connections are drawn: by synapse, or under INJECTED.
    instances: dict[str, list[Indices]] = field(default_factory=lambda: defaultdict(list))
    observed: list[Places] = field(default_factory=list)  # where a trace or a detector reads the voltage

    def wiring(self, synapses: Mapping[str, SynapseType]) -> Wiring:
        incoming = [synapse for name, synapse in synapses.items() if name in self.incoming]
        outgoing = [synapse for name, synapse in synapses.items() if name in self.outgoing]
        return Wiring(incoming, outgoing, set(self.driven))
