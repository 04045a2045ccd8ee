"""From the template and the JSON file of an edge type to our synapse types."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from hhstream.errors import shorten, warn
from hhstream.formats.formulas import Description, plain_name, unused_name
from hhstream.formats.nmodl.synapses import convert_synapse, parts_of
from hhstream.formats.sonata.configs import Components
from hhstream.formats.sonata.connections import JUMP_TIME, LONGEST_RISE
from hhstream.formats.sonata.json_files import UNSUPPORTED, Entries
from hhstream.formats.sonata.mod_files import ModFiles
from hhstream.formats.sonata.type_tables import TypeRow

_LABELS = ("level_of_detail",)
_UNSET_IN_BMTK = {"stp2syn": "a_FDR"}  # parameters that BMTK's function for a template leaves at their defaults


class Receptor(NamedTuple):
    """One of our synapse types, through which the edges of a type act."""

    name: str
    scale: float = 1.0  # of the weights. For an IntFire1, the sign
    dynamics: tuple[tuple[str, float], ...] = ()  # the values that an edge can replace by its own


def _first_of(file: Entries, keys: tuple[str, ...]) -> str:
    """Return the key that the file has, or else BMTK's, which is the first."""
    return next(filter(file.has, keys), keys[0])


class SynapseModels:
    """Edge types that come to the same equations and values share a synapse type."""

    def __init__(self, components: Components, mod_files: ModFiles, conditions: Mapping[str, float]) -> None:
        self.components = components
        self.mod_files = mod_files
        self.conditions = conditions  # v and celsius
        self.types: dict[str, Description] = {}
        self._receptors: dict[tuple[str | None, str | None], list[Receptor]] = {}

    def _named(self, stem: str, spec: Description) -> str:
        name = next((name for name, known in self.types.items() if known == spec), None)
        name = name or unused_name(plain_name(stem), self.types)
        self.types[name] = spec
        return name

    def _file(self, edge_type: TypeRow) -> Entries:
        name = edge_type.text("dynamics_params")
        if name is None:
            return Entries({}, edge_type.place / "dynamics_params")
        file = Entries.of_file(self.components.file("synaptic_models_dir", name, edge_type.place))
        file.accept(*_LABELS)
        return file

    def onto_points(self, edge_type: TypeRow) -> list[Receptor]:
        """Of the JSON file, an IntFire1 needs only the sign."""
        key = None, edge_type.text("dynamics_params")
        if key not in self._receptors:
            file = self._file(edge_type)
            name = self._named("jump", {"kind": "exponential", "tau": JUMP_TIME, "current_based": True})
            self._receptors[key] = [Receptor(name, file.number("sign", 1.0))]
            file.warn_of_the_rest()
        return self._receptors[key]

    def _built_in(self, template: str, stem: str, file: Entries) -> Receptor:
        """NEURON's ExpSyn or Exp2Syn. With no JSON file, they have NEURON's defaults."""
        is_double = template == "exp2syn"
        defaults = {"erev": 0.0, "tau1": 0.1, "tau2": 10.0} if not file.data else {}
        reversal = file.number(_first_of(file, ("erev", "e")), defaults.get("erev"))
        first = file.positive(_first_of(file, ("tau1",) if is_double else ("tau1", "tau")), defaults.get("tau1"))
        dynamics = {"erev": reversal, "tau1": first}
        spec: Description = {"kind": "exponential", "tau": first}
        if is_double:
            decay = dynamics["tau2"] = file.positive("tau2", defaults.get("tau2"))
            spec = {"kind": "biexponential", "rise": min(first, LONGEST_RISE * decay), "decay": decay}
        return Receptor(self._named(stem, spec | {"reversal": reversal}), dynamics=tuple(dynamics.items()))

    def _from_mod_file(self, template: str, stem: str, file: Entries, edge_type: TypeRow) -> list[Receptor]:
        translated = self.mod_files.get(template, edge_type.place / "model_template")
        mechanism = translated.mechanism

        def refuse(reason: str) -> Exception:
            return edge_type.place.error(f"model_template: '{template}' {reason}. {UNSUPPORTED}")

        if mechanism.on_spike is None or mechanism.pointer:
            raise refuse("is not a synapse that spikes drive")
        if any(each.role == "ion" for formula in mechanism.equations for each in formula.symbols):
            raise refuse("reads an ion")
        known = dict(self.conditions)
        for key in sorted(mechanism.per_place):
            written = _first_of(file, ("erev", "e")) if key == "e" else key
            if file.has(written):
                known[key] = file.number(written)
        if (unset := _UNSET_IN_BMTK.get(template)) in known:
            warn(f"{file.place / str(unset)}: this value is used, as SONATA says. BMTK keeps the mod file's default")
        synapse = convert_synapse(mechanism, known | translated.after_initial(known))
        if synapse.writer and not synapse.writer.scales:
            raise refuse("is not linear in its weight")
        if not synapse.rests:
            raise refuse("passes a current before its first spike")
        return [Receptor(self._named(stem, part.spec), part.weight) for part in parts_of(synapse, mechanism)]

    def onto_compartments(self, edge_type: TypeRow) -> list[Receptor]:
        """A mod file with several currents gives several receptors."""
        written = edge_type.text("model_template")
        template = (written or "").removeprefix("nrn:")
        if not template or ":" in template:
            raise edge_type.place.error(
                f"model_template: expected Exp2Syn, ExpSyn or a mod file's POINT_PROCESS, but got {shorten(written)}"
            )
        key = template, edge_type.text("dynamics_params")
        if key not in self._receptors:
            file = self._file(edge_type)
            stem = Path(key[1] or template).stem
            if template.lower() in ("exp2syn", "expsyn"):
                self._receptors[key] = [self._built_in(template.lower(), stem, file)]
            else:
                self._receptors[key] = self._from_mod_file(template, stem, file, edge_type)
            file.warn_of_the_rest()
        return self._receptors[key]
