"""The kinds of synapse that follow the presynaptic voltage, and not its spikes."""

from hhstream.config import units
from hhstream.model.cells.gates import require_positive
from hhstream.model.diagram import as_rate
from hhstream.model.synapses.response import Response, WrittenSynapse


def graded(synapse: WrittenSynapse) -> Response:
    """g = weight × s, where  ds/dt = opening (1 - s) - closing s.  `assembly` puts s into the presynaptic cell."""
    rates = {}
    for key in ("opening", "closing"):
        rates[key] = as_rate(synapse.scope.parse(getattr(synapse.spec, key), synapse.place / key, units.PER_MS))
    require_positive(rates["opening"] + rates["closing"], synapse.place, "opening + closing")
    return Response(formulas=rates)


def gap(synapse: WrittenSynapse) -> Response:
    """The current is weight × the difference of the two voltages, so there is no state and no formula."""
    return Response()
