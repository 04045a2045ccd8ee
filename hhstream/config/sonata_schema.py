"""The keys that name the files of a SONATA circuit, and how a SONATA config is told from one of ours."""

import re
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import model_validator

from hhstream.config import units
from hhstream.config.fields import Count, Name, Section, Selection, fault_at, scalar
from hhstream.config.text import open_text

Plain = Annotated[float, scalar(units.PLAIN)]
_KEYS_OF_SONATA = re.compile(r'"(tstop|manifest|networks|target_simulator)"\s*:|"simulation"\s*:\s*"')


class NodeFile(Section):
    """A population in a SONATA file of nodes, with the CSV file of its `types`."""

    file: Name
    types: Name | None = None
    population: Name | None = None


class EdgeFile(Section):
    """A population in a SONATA file of edges, with the CSV file of its `types`. `type_ids` and `targets` pick edges.

    Onto `compartments`, each syn_weight times `scale` is in uS, or in nA through a current-based synapse. Onto
    `points`, it is the jump of an IntFire1, which `sign` and nsyns multiply. `dynamics_params` has the values for
    edges that lack their own. `tuning` has the nodes of the source and of the target, for the weights of gaussianLL.
    """

    file: Name
    types: Name
    population: Name | None = None
    type_ids: list[Count] | None = None
    targets: Selection = None
    onto: Literal["compartments", "points"] = "compartments"
    scale: Plain = 1.0
    sign: Plain = 1.0
    dynamics_params: dict[Literal["tau1", "tau2", "erev"], Plain] = {}
    tuning: list[NodeFile] | None = None

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.dynamics_params and not {"tau1", "erev"} <= self.dynamics_params.keys():
            raise fault_at("dynamics_params", "expected tau1 and erev, and for an Exp2Syn also tau2")
        if self.tuning is not None and len(self.tuning) != 2:
            raise fault_at("tuning", "expected the nodes of the source, and then those of the target")
        misplaced = self.given("dynamics_params" if self.onto == "points" else "sign")
        if misplaced:
            raise fault_at(misplaced[0], f"this is not for edges onto {self.onto}")
        return self


def is_sonata_config(path: Path) -> bool:
    """Whether a file is JSON with one of the keys that only SONATA has."""
    if path.suffix.lower() != ".json":
        return False
    with open_text(path) as file:
        return bool(_KEYS_OF_SONATA.search(file.read(1 << 24)))
