"""From the nodes of a circuit to our cell types and populations."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hhstream.config.extending import built_in_names
from hhstream.config.places import Place, Problems
from hhstream.errors import InputError, shorten, suggest, warn
from hhstream.formats.formulas import Description, plain_name, unused_name
from hhstream.formats.morphology.conventions import region_of
from hhstream.formats.morphology.swc_points import read_points
from hhstream.formats.sonata.biophysics import ALL_REGIONS, Biophysics, apply_fit, apply_neuroml, empty_biophysics
from hhstream.formats.sonata.configs import Components
from hhstream.formats.sonata.hdf5_tables import Floats
from hhstream.formats.sonata.json_files import UNSUPPORTED, Entries, as_number
from hhstream.formats.sonata.membranes import Membranes
from hhstream.formats.sonata.nodes import BIOPHYSICAL, POINT_TYPES, Nodes
from hhstream.formats.sonata.type_tables import Attribute

MEMBRANE, INTEGRATOR = "membrane", "IntFire1"  # our names of two cell types
# NEURON's IntFire1, with its m as our v: it decays, jumps by the weight of each input, and fires above 1.
_INTEGRATOR_TYPE = {"parameters": {"tau": 10.0}, "states": {"v": {"derivative": "-v / tau", "initial": 0}}}
_STUBS = {
    "aibs_perisomatic": "perisomatic",
    "aibs_allactive": "all_active",
    "aibs_perisomatic_directed": "perisomatic_directed",
    "aibs_allactive_directed": "all_active_directed",
    "aibs_allactive_fullaxon": None,
    "fullaxon": None,
}
_WITHOUT_EFFECT = ("extracellular", "set_extracellular")  # unless a field is applied, which is refused
_DYNAMICS = "dynamics_params/"
_OF_THE_MODEL = ("model_type", "model_template", "model_processing", "morphology", "dynamics_params", "dL", "recenter")


class CellSettings(NamedTuple):
    """What the simulation's config says about all cells."""

    dl: float  # um
    threshold: float  # mV
    celsius: float
    v_init: float  # mV


@dataclass(frozen=True)
class _Model:
    """The attributes that decide a node's model, with the first node that has them."""

    attributes: dict[str, Attribute]
    nodes: Nodes
    example: int

    def text(self, name: str) -> str | None:
        return None if self.attributes.get(name) is None else str(self.attributes[name])

    def place(self, name: str) -> Place:
        return self.nodes.place_of(self.example, name)

    def error(self, name: str, message: str) -> InputError:
        return self.place(name).error(f"{name}: {message}")

    def number(self, name: str, default: float) -> float:
        value = self.attributes.get(name)
        return default if value is None else as_number(value, self.place(name))

    @property
    def own_dynamics(self) -> dict[str, tuple[float, Place]]:
        """The parameters that the node's group gives it."""
        names = [name for name, value in self.attributes.items() if name.startswith(_DYNAMICS) and value is not None]
        return {name.removeprefix(_DYNAMICS): (self.number(name, 0.0), self.place(name)) for name in names}


class _Built(NamedTuple):
    """The cell type of a model. `tau` and `refractory`, in ms, are those of an IntFire1."""

    name: str
    tau: float = np.nan
    refractory: float = 0.0


def _one_or_each(values: Floats) -> float | list[float]:
    """Write a value for each cell. NaN stands where it makes no difference."""
    known = values[~np.isnan(values)]
    return np.nan_to_num(values, nan=known[0]).tolist() if np.ptp(known) else float(known[0])


class CellModels:
    """Makes a cell type for each distinct model among the nodes."""

    def __init__(self, components: Components, membranes: Membranes, settings: CellSettings) -> None:
        self.components = components
        self.membranes = membranes
        self.settings = settings
        self._built: dict[object, _Built] = {}
        self._morphologies: dict[str, Description] = {}  # this and the next are by the name of our type
        self._patches: dict[str, dict[str, int]] = {}  # the number of each region's patch
        self._biophysics: dict[object, tuple[Biophysics, dict[str, int]]] = {}  # with the patches made of it so far
        self._regions_in: dict[Path, list[str]] = {}
        self._has_integrators = False

    def _integrator(self, model: _Model) -> _Built:
        template = model.text("model_template")
        if template != "nrn:IntFire1":
            raise model.error("model_template", f"of point neurons only nrn:IntFire1 runs, and not {shorten(template)}")
        if model.text("model_processing"):
            raise model.error("model_processing", f"'{model.text('model_processing')}' is not for point neurons")
        values = {}
        if name := model.text("dynamics_params"):
            file = Entries.of_file(
                self.components.file("point_neuron_models_dir", name, model.place("dynamics_params"))
            )
            values = {key: (file.number(key), file.place / key) for key in ("tau", "refrac") if file.has(key)}
            file.accept("type")
            file.warn_of_the_rest()
        values |= model.own_dynamics
        if values.keys() != {"tau", "refrac"}:
            given = ", ".join(values) or "none"
            raise model.error("dynamics_params", f"an IntFire1 has tau and refrac, in seconds, but here has {given}")
        for key, (value, place) in values.items():
            if value <= 0:
                raise place.error(f"an IntFire1 needs a {key} above 0, but this is {value:g}")
        return _Built(INTEGRATOR, tau=1000 * values["tau"][0], refractory=1000 * values["refrac"][0])

    def _stub(self, model: _Model) -> str | None:
        steps = [step.strip() for step in (model.text("model_processing") or "").split(",")]
        steps = [step for step in steps if step and step not in _WITHOUT_EFFECT]
        for step in steps:
            if step not in _STUBS:
                reason = f"'{step}' is not supported, and no function in Python is called"
                raise model.error("model_processing", f"{reason}. {suggest(step, _STUBS)}")
        if len(steps) > 1:
            raise model.error("model_processing", f"{' and '.join(steps)} both deal with the axon. Keep one")
        if not steps:
            warn(
                f"{model.place('model_processing')}: with no model_processing the cell keeps its axon and has its "
                "parameters, as SONATA says. BMTK differs. Write fullaxon or aibs_perisomatic to say which you mean"
            )
        return _STUBS[steps[0]] if steps else None

    def _read_biophysics(self, model: _Model) -> Biophysics:
        template = model.text("model_template") or ""
        scheme, _, resource = template.partition(":")
        if scheme != "nml" and template not in ("ctdb:Biophys1.hoc", "ctdb:Biophys1"):
            what = "hoc templates are not supported" if scheme == "hoc" else "this is not supported"
            raise model.error("model_template", f"{shorten(template)}: {what}. Use nml:FILE or ctdb:Biophys1.hoc")
        folder = "biophysical_neuron_models_dir"
        file = None
        if name := model.text("dynamics_params"):
            file = Entries.of_file(self.components.file(folder, name, model.place("dynamics_params")))
        fit = file if file and (scheme == "ctdb" or file.has("genome")) else None
        biophysics = empty_biophysics()
        if scheme == "nml":
            overrides = {key: (file.number(key), file.place / key) for key in file.data} if file and not fit else {}
            path = self.components.file(folder, resource, model.place("model_template"))
            apply_neuroml(biophysics, path, overrides | model.own_dynamics)
        elif fit is None or model.own_dynamics:
            raise model.error(
                "dynamics_params", f"{template} takes its parameters from a _fit.json, and only from that"
            )
        if fit:
            apply_fit(biophysics, fit, self.settings.celsius)
        return biophysics

    def _morphology_file(self, model: _Model) -> Path:
        name = model.text("morphology")
        if name is None:
            raise model.error("morphology", "a biophysical node needs the name of an SWC file here")
        path = self.components.file("morphologies_dir", name, model.place("morphology"), suffix=".swc")
        if path.suffix.lower() != ".swc":
            raise model.error("morphology", f"expected an SWC file, but got {path.name}")
        if path not in self._regions_in:
            points = read_points(path, None)
            if len(odd := np.flatnonzero((points.kinds < 1) | (points.kinds > 4))):
                raise points.error(odd[0], f"SONATA knows the types 1 to 4, but this is of {points.kinds[odd[0]]}")
            self._regions_in[path] = [region_of(kind) for kind in np.unique(points.kinds).tolist()]
        return path

    def _patches_of(self, model: _Model, regions: list[str]) -> dict[str, int]:
        """Models that differ only in their shapes share their patches."""
        dynamics = tuple((name, value) for name, (value, _) in model.own_dynamics.items())
        key = model.text("model_template"), model.text("dynamics_params"), dynamics
        if key not in self._biophysics:
            self._biophysics[key] = self._read_biophysics(model), {}
        biophysics, patches = self._biophysics[key]
        problems = Problems()
        for region in regions:
            if region not in patches:
                with problems.collect():
                    patches[region] = self.membranes.add(biophysics[region])
        problems.report()
        return {region: patches[region] for region in regions}

    def _name_for(self, model: _Model, path: Path) -> str:
        labels = [model.nodes.attribute(name)[model.example] for name in ("model_name", "pop_name")]
        stem = plain_name(next((str(label) for label in labels if label is not None), path.stem))
        return unused_name(stem, {*self._morphologies, MEMBRANE, INTEGRATOR, *built_in_names()})

    def _biophysical(self, model: _Model) -> _Built:
        problems = Problems()
        path = stub = None
        with problems.collect():
            stub = self._stub(model)
        with problems.collect():
            path = self._morphology_file(model)
        with problems.collect():
            present = [*self._regions_in[path], *(["axon"] if stub else [])] if path else []
            patches = self._patches_of(model, [region for region in ALL_REGIONS if region in present])
        problems.report()
        assert path is not None
        morphology: Description = {"file": str(path)} | ({"axon_stub": stub} if stub else {})
        if (dl := model.number("dL", self.settings.dl)) != self.settings.dl:
            morphology["dl"] = dl
        if not model.number("recenter", 1):
            morphology["centred"] = False
        name = self._name_for(model, path)
        self._morphologies[name] = morphology
        self._patches[name] = patches
        return _Built(name)

    def _build(self, model: _Model) -> _Built:
        kind = model.text("model_type")
        if kind == BIOPHYSICAL:
            return self._biophysical(model)
        if kind in POINT_TYPES:
            return self._integrator(model)
        raise model.error("model_type", f"{shorten(kind)} is not supported. {UNSUPPORTED}")

    def _refuse_own_conditions(self, nodes: Nodes) -> None:
        for name, usual in (("celsius", self.settings.celsius), ("v_init", self.settings.v_init)):
            values = nodes.numbers(name)
            if len(own := np.flatnonzero(~np.isnan(values) & (values != usual))):
                raise nodes.place_of(own[0], name).error(f"{name}: all cells share the one under 'conditions'")
        if "spike_threshold" in nodes.attribute_names:
            warn(f"{nodes.path}: spike_threshold: as in BMTK, all cells share the one under 'run', so this is not used")

    def population(self, nodes: Nodes) -> Description:
        """Return the population of nodes of which some are simulated. Any other id gets a cell that stays silent."""
        names = [*_OF_THE_MODEL, *(name for name in nodes.attribute_names if name.startswith(_DYNAMICS))]
        rows = list(zip(*(nodes.attribute(name).tolist() for name in names), strict=True))
        cells = [_Built(INTEGRATOR, refractory=np.nan)] * nodes.size
        problems = Problems()
        with problems.collect():
            self._refuse_own_conditions(nodes)
        by_row: dict[object, _Built] = {}
        for node in np.flatnonzero(nodes.is_simulated).tolist():
            if rows[node] not in by_row:
                attributes = dict(zip(names, rows[node], strict=True))
                key = tuple(attributes.items())
                by_row[rows[node]] = cells[node]  # which stays if the model is refused
                with problems.collect():
                    self._built[key] = self._built.get(key) or self._build(_Model(attributes, nodes, node))
                    by_row[rows[node]] = self._built[key]
            cells[node] = by_row[rows[node]]
        problems.report()
        if silent := np.count_nonzero(~nodes.is_simulated):
            warn(
                f"{nodes.path}: {silent} of the ids 0 to {nodes.size - 1} of '{nodes.name}' are virtual or unused. "
                "Rates count them as silent cells, unless you group the cells by an attribute"
            )
        return self._written(cells, nodes)

    def _written(self, cells: list[_Built], nodes: Nodes) -> Description:
        types = [cell.name for cell in cells]
        is_point = ~nodes.is_biophysical
        written: Description = {
            "size": nodes.size,
            "cell": types if len(set(types)) > 1 else types[0],
            "nodes": nodes.as_keys(),
            "spike": {"threshold": _one_or_each(np.where(is_point, 1.0, self.settings.threshold))},
        }
        if is_point.any():
            self._has_integrators = True
            written["spike"]["refractory"] = _one_or_each(np.array([cell.refractory for cell in cells]))
            written["spike"]["reset"] = {"v": 0}
            taus = np.array([cell.tau for cell in cells])
            if not np.isnan(taus).all():
                written["parameters"] = {"tau": _one_or_each(taus)}
        return written

    def write(self) -> dict[str, Description]:
        """Return the cell types of all the populations so far."""
        types: dict[str, Description] = {INTEGRATOR: _INTEGRATOR_TYPE} if self._has_integrators else {}
        if self._morphologies:
            membrane, differences = self.membranes.write()
            membrane["morphology"] = {"dl": self.settings.dl, "centred": True, "numbering": "neuron"}
            for name, morphology in self._morphologies.items():
                regions = {region: differences[n] for region, n in self._patches[name].items() if differences[n]}
                types[name] = {"extends": MEMBRANE, "morphology": morphology, "regions": regions}
            types[MEMBRANE] = membrane
        return types
