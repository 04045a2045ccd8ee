"""A config's own parameters, which any value may use."""

from graphlib import CycleError, TopologicalSorter

from hhstream.config.arithmetic import read_quantity, with_parameters, words_in
from hhstream.config.document import Document
from hhstream.config.units import Quantity


def move_parameters_into_network(document: Document) -> None:
    """Those at the top of a config replace the network's own."""
    given, network = document.data.get("parameters"), document.data.get("network")
    if given is None:
        document.data.pop("parameters", None)
    if not (isinstance(given, dict) and isinstance(network, dict)):
        return
    if network.get("parameters") is None:
        network["parameters"] = {}
    if isinstance(network["parameters"], dict):
        for name, value in given.items():
            origin = (document.root / "parameters" / name).origin
            document.graft(("network", "parameters", name), Document(value, {(): origin}))
        del document.data["parameters"]


def parameter_values(document: Document) -> dict[str, Quantity]:
    """Work out the parameters, which may use one another in any order."""
    network, place = document.data.get("network"), document.root / "network" / "parameters"
    written = network.get("parameters") if isinstance(network, dict) else None
    if not isinstance(written, dict):
        return {}

    values: dict[str, Quantity] = {}
    needs = {name: words_in(str(text)) & (written.keys() - {name}) for name, text in written.items()}
    try:
        order = list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        circle = error.args[1]
        raise (place / circle[0]).error(f"these parameters depend on one another: {' -> '.join(circle)}") from None
    with with_parameters(values):
        for name in order:
            with (place / name).blame():
                values[name] = read_quantity(written[name])
    return values
