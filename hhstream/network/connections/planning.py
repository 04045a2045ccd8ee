"""Checking a projection of the config, without drawing it yet."""

from dataclasses import replace

import numpy as np

from hhstream.config import schema, units
from hhstream.config.fields import AnyValue, Normal
from hhstream.config.places import Place
from hhstream.config.units import Quantity
from hhstream.errors import suggest, warn
from hhstream.model.diagram import Parameter
from hhstream.model.symbolic.expression import ZERO, names_in
from hhstream.model.synapses.synapse_types import SynapseType
from hhstream.network.cells.rosters import reaches_a_point_cell
from hhstream.network.connections.edge_files import PLACE_COLUMNS, listed_places, parameter_columns, read_edge_columns
from hhstream.network.connections.landings import MISSED, Landing, Listed, ListedPlaces, Scatter
from hhstream.network.connections.projections import Projection, Sender
from hhstream.network.connections.rules import Indices, Rule
from hhstream.network.connections.sonata_edges import EdgeLanding, SonataEdges
from hhstream.network.parts import Network, Population
from hhstream.network.randomness import Stream
from hhstream.network.values import InBlocks, Values, sign_rule

_REVERSAL = "reversal"
_OF_ANY_SYNAPSE = ("weight", "delay")


def settable_parameters(synapse: SynapseType) -> dict[str, Parameter]:
    """Return the parameters that a connection may have for itself, under the names that a projection gives them."""
    known = {name.removeprefix(f"{synapse.name}."): parameter for name, parameter in synapse.parameters.items()}
    if synapse.spec.reversal is not None:
        known[_REVERSAL] = Parameter(Quantity(synapse.spec.reversal), units.MV, synapse.place / _REVERSAL)
    return known


def _full_name(name: str, synapse: SynapseType) -> str:
    return name if name in synapse.parameters else f"{synapse.name}.{name}"


def _acts_in_the_target(name: str, synapse: SynapseType) -> bool:
    in_the_block = _full_name(name, synapse) in names_in(synapse.formulas.get("block", ZERO), "parameter")
    return synapse.adds_up or name == _REVERSAL or in_the_block


def needs_instances(spec: schema.Projection, synapse: SynapseType, place: Place) -> bool:
    """Whether a projection's connections differ in something that their target has to hold for each."""
    names = [*spec.parameters, *parameter_columns(spec, settable_parameters(synapse), place)]
    return any(_acts_in_the_target(name, synapse) for name in names)


def _parameters(
    spec: schema.Projection, synapse: SynapseType, columns: dict[str, AnyValue | InBlocks], place: Place
) -> dict[str, Values]:
    """Return the synapse's parameters that the projection, or the `columns` of its edge file, set by connection."""
    known = settable_parameters(synapse)
    presynaptic: set[str] = set()
    for key in ("opening", "closing"):
        presynaptic |= names_in(synapse.formulas.get(key, ZERO), "parameter")
    parameters = {}
    for name, written in (columns | spec.parameters).items():
        at = place / "parameters" / name if name in spec.parameters else place / "connect" / "file"
        if name in columns and name in spec.parameters:
            raise at.error(f"the edge file has a {name} column too. Keep one of the two")
        if name not in known:
            raise at.error(f"the synapse '{synapse.name}' has no parameter '{name}'. {suggest(name, known)}")
        if _full_name(name, synapse) in presynaptic:
            raise at.error(
                f"'{name}' opens the synapse in its source, for all its connections at once. "
                f"Set {synapse.name}.{name} in the source's 'parameters'"
            )
        parameters[_full_name(name, synapse)] = Values(written, known[name].unit, at, sign_rule(known[name].sign))
    return dict(sorted(parameters.items()))


def _brought_by_the_rule(rule: Rule, synapse: SynapseType) -> dict[str, AnyValue | InBlocks]:
    """Return the weight, the delay and the synapse's parameters, as far as a rule's file has them."""
    if not isinstance(rule.pattern, SonataEdges):
        return dict(rule.columns)
    if not synapse.spec.spiking:
        raise (rule.place / "edges").error(
            f"edges carry spikes, and so cannot act through a {synapse.spec.kind} synapse"
        )
    return dict(rule.pattern.columns(is_current_based=synapse.spec.current_based))


def _weight_and_delay(spec: schema.Projection, synapse: SynapseType, rule: Rule, place: Place) -> tuple[Values, Values]:
    """Return the weight and the delay, each from the projection's own key or from its rule's file or matrix."""
    columns = {key: value for key, value in _brought_by_the_rule(rule, synapse).items() if key in _OF_ANY_SYNAPSE}
    if twice := spec.given(*columns):
        holder = (
            "the matrix holds the weights" if rule.name == "matrix" else f"the edge file has a {twice[0]} column too"
        )
        raise (place / twice[0]).error(f"{holder}. Keep one of the two")
    written: dict[str, AnyValue | InBlocks] = {"delay": Quantity(0.0)}
    written |= {key: getattr(spec, key) for key in spec.given("weight", "delay")}
    written |= columns
    if "weight" not in written:
        raise place.error("a projection needs 'weight'")
    at = {key: rule.place / rule.name / key if key in columns else place / key for key in written}
    # A negative conductance is taken as meant, unless it is the tail of a distribution or would unsettle a junction.
    is_doubtful = synapse.spec.kind == "gap" or isinstance(written["weight"], Normal)
    sign = "conductance" if is_doubtful and not synapse.spec.current_based else "any"
    weight = Values(written["weight"], synapse.weight_unit, at["weight"], sign)
    return weight, Values(written["delay"], units.MS, at["delay"], "non-negative")


def _listed_places(
    spec: schema.Projection, rule: Rule, in_file: ListedPlaces | None, place: Place
) -> ListedPlaces | None:
    """Return where each listed connection lands, if `places` or the edge file says so."""
    if in_file and (twice := spec.given("at", "places", "scatter")):
        raise (place / twice[0]).error("the edge file says where each connection lands too. Keep one of the two")
    if spec.places is None:
        return in_file
    if rule.name not in ("pairs", "file"):
        raise (place / "places").error("goes with a list of pairs or an edge file. For other rules, use 'at'")
    if len(spec.places) != len(rule.value):
        raise (place / "places").error(f"has {len(spec.places)} places for {len(rule.value)} connections")
    return listed_places(spec.places, place / "places")


def _landing(
    spec: schema.Projection, rule: Rule, target: Population, listed: ListedPlaces | None, place: Place
) -> Landing:
    """Return how connections find their places on branched cells: as listed, or scattered by length or by area."""
    assert target.branched is not None
    cells = target.branched.cells
    if target.branched.values.are_points:
        return Scatter(cells, cells.find(None, place), cells.areas)
    if isinstance(rule.pattern, SonataEdges):
        from_file = EdgeLanding(rule.pattern.reader, cells)
        target.branched.demands.incoming[spec.synapse].append(from_file.reach)
        return from_file
    if listed is None:
        return Scatter(
            cells, cells.find(spec.at, place / "at"), cells.areas if spec.scatter == "area" else cells.lengths
        )
    targets = target.members.own_numbers(rule.value[:, 1]) if target.members else rule.value[:, 1]
    landing = Listed.resolve(listed, targets, cells, place / "connect")
    reached = np.zeros(cells.row_count, bool)
    reached[landing.by_connection[landing.by_connection != MISSED]] = True
    target.branched.demands.incoming[spec.synapse].append(cells.where(reached))
    return landing


def _origins(spec: schema.Projection, synapse: SynapseType, network: Network, first: Projection) -> list[Projection]:
    """Return the projection from each part of its source."""
    name = f"{spec.source}.{spec.detector}" if spec.detector else spec.source
    if name in network.sources:
        return [first]
    projections = []
    for origin in network.parts_of(name):
        rows = None
        is_point = origin.branched is None or origin.branched.values.are_points
        if not synapse.spec.spiking and is_point and not reaches_a_point_cell(spec.source_at and [spec.source_at]):
            continue
        if origin.branched and not synapse.spec.spiking:
            cells = origin.branched.cells
            at = None if is_point else spec.source_at
            found = cells.find(at and [at], first.rule.place, one=True)
            rows = np.full(len(cells.shapes), MISSED)
            rows[np.diff(found.starts) > 0] = found.rows
            if not len(found.rows):
                continue
        projections.append(replace(first, sender=Sender(origin.name), origin=origin, source_rows=rows))
    return projections


def _warn_of_lost_connections(spec: schema.Projection, rule: Rule, projections: list[Projection], place: Place) -> None:
    """A rule passes over the cells that lack a place, but a connection that is listed was probably meant to be made."""
    if spec.at is None or rule.name not in ("pairs", "file"):
        return
    is_lost = np.ones(len(rule.value), bool)
    for projection in projections:
        part = projection.target
        landing = projection.landing
        cells: Indices = np.arange(part.size)
        if isinstance(landing, Scatter):
            cells = cells[np.diff(landing.places.starts)[landing.cells.anatomy_of] > 0]
        is_lost &= ~np.isin(rule.value[:, 1], part.numbers_in_whole(cells))
    if is_lost.any():
        source, target = rule.value[is_lost.argmax()]
        warn(
            f"{place / 'at'}: {is_lost.sum():,} of the listed connections are not made, as their targets lack "
            f"this place. The first is from cell {source} to cell {target}"
        )


def plan_projections(
    spec: schema.Projection, target: str, synapse: SynapseType, network: Network, stream: Stream, place: Place
) -> list[Projection]:
    """Return a projection for each pair of parts of the source and of the target that it joins."""
    known = settable_parameters(synapse)
    sizes = network.size_of(spec.source), network.size_of(target)
    is_gap = synapse.spec.kind == "gap"
    rule = Rule(
        spec=spec,
        target=target,
        sizes=sizes,
        unordered=is_gap,
        stream=stream,
        place=place,
        positions=network.positions,
        other_columns=(*PLACE_COLUMNS, *known),
    )
    weight, delay = _weight_and_delay(spec, synapse, rule, place)
    columns = read_edge_columns(spec, known, place)
    brought = {key: value for key, value in _brought_by_the_rule(rule, synapse).items() if key not in _OF_ANY_SYNAPSE}
    parameters = _parameters(spec, synapse, brought | columns.parameters, place)
    listed = _listed_places(spec, rule, columns.places, place)
    parts = network.parts_of(target)
    if listed and not any(part.branched and not part.branched.values.are_points for part in parts):
        at = place / "places" if spec.places else place / "connect" / "file"
        raise at.error(f"this names places, but the cells of '{target}' have no morphology. Leave them out")
    if rule.name == "one_to_one" and rule.skip_self:
        warn(f"{place}: one_to_one within one population makes no connection without 'autapses: true'")
    projections = []
    for part in parts:
        if spec.synapse not in {each.name for each in (part.branched or part).wiring.incoming}:
            continue
        is_point = part.branched is None or part.branched.values.are_points
        if not spec.may_reach(points=is_point) or (is_point and not reaches_a_point_cell(spec.at)):
            continue
        landing = _landing(spec, rule, part, listed, place) if part.branched else None
        first = Projection(
            rule=rule,
            synapse=synapse,
            target=part,
            weight=weight,
            delay=delay,
            sender=Sender(spec.source),
            landing=landing,
            parameters=parameters,
        )
        if not synapse.spec.spiking and first.single(delay, None) != 0:
            raise delay.place.error(f"a {synapse.spec.kind} synapse acts at once, and takes no delay")
        projections += _origins(spec, synapse, network, first)
    _warn_of_lost_connections(spec, rule, projections, place)
    return projections
