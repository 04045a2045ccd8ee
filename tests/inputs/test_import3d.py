"""Seeded random reconstructions, read by hhstream and by NEURON's Import3d.

HHSTREAM_TREES=3000 tries that many SWC files, and a fifth as many of Neurolucida.
"""

import os
import random

import numpy as np
import pytest

from hhstream.config.loading import load_config
from hhstream.errors import collected_warnings
from hhstream.network.cells.shapes import shape_of

pytestmark = pytest.mark.slow
TREES = int(os.environ.get("HHSTREAM_TREES", "150"))
RESISTIVITY = 150  # Ohm cm
LEAK = 1e-3  # S/cm2, so high that the dendrites are far from isopotential


def soma_points(draws):
    """Return rows of type, place, radius and the parent's index."""
    form = draws.choice(["point", "three", "nearly three", "chain", "branched", "none"])
    radius = draws.randint(12, 40) / 4
    rows = [(3 if form == "none" else 1, np.zeros(3), radius, -1)]
    if form in ("three", "nearly three"):
        reach = radius if form == "three" else radius * 1.25
        rows += [(1, np.array([0, side * reach, 0]), radius, 0) for side in (-1, 1)]
    if form in ("chain", "branched"):
        for number in range(draws.randint(1, 5)):
            parent = number if form == "chain" else draws.randint(0, number)
            rows.append((1, rows[parent][1] + step(draws, 4), draws.uniform(2, 8), parent))
    return rows


def step(draws, size):
    return np.array([draws.uniform(-size, size) for _ in range(3)]).round(2)


def random_swc(draws):
    """Branches of one to four points leave any earlier point. Some repeat a place, or change their type."""
    rows = soma_points(draws)
    for _ in range(draws.randint(1, 9)):
        parent = draws.choice([0, draws.randrange(len(rows)), draws.randrange(len(rows))])
        kind = rows[parent][0] if rows[parent][0] != 1 else draws.choice([2, 3, 4])
        for _ in range(draws.randint(1, 4)):
            if draws.random() < 0.06:
                kind = draws.choice([-1, 0, 2, 3, 4, 7])
            moved = 0 if parent and draws.random() < 0.06 else step(draws, 40)
            rows.append((kind, rows[parent][1] + moved, draws.uniform(0.2, 1.5), parent))
            parent = len(rows) - 1
    first, stride = draws.choice([(1, 1), (1, 1), (0, 1), (5, 3)])
    lines = []
    for number, (kind, (x, y, z), radius, parent) in enumerate(rows):
        parent_id = -1 if parent < 0 else first + stride * parent
        lines.append(f"{first + stride * number} {kind} {x:.2f} {y:.2f} {z:.2f} {radius:.2f} {parent_id}\n")
    return "".join(lines)


def neurolucida_branch(draws, place, depth):
    text = ""
    for _ in range(draws.randint(1, 3)):
        place = place + step(draws, 40)
        text += "({:.2f} {:.2f} {:.2f} {:.2f})\n".format(*place, draws.uniform(0.4, 3))
    if depth and draws.random() < 0.7:
        children = [neurolucida_branch(draws, place, depth - 1) for _ in range(draws.randint(2, 3))]
        return text + "(\n" + "|\n".join(children) + ")\n"
    return text + "Normal\n"


def random_neurolucida(draws):
    """The soma is an uneven outline, or a leaning stack of them."""
    text = ""
    rise = draws.choice([-2.5, 1.5])
    for layer in range(draws.choice([1, 1, 2, 3, 7])):
        text += '("CellBody" ; a (comment\n(Color RGB (255, 0, 0))\n(CellBody)\n'
        count, radius = draws.randint(5, 20), draws.uniform(4, 10)
        for angle in np.arange(count) * 2 * np.pi / count:
            x, y = radius * draws.uniform(0.8, 1.2) * np.array([1.3 * np.cos(angle), np.sin(angle)])
            text += f"({x + layer:.2f} {y:.2f} {layer * rise} 0.2) ; {layer}, 1\n"
        text += ")\n"
    for _ in range(draws.randint(1, 4)):
        kind = draws.choice(["Axon", "Dendrite", "Apical"])
        text += f"(({kind})\n{neurolucida_branch(draws, np.zeros(3), 2)})\n"
    return text


def our_shape(path):
    morphology = {"file": path, "max_length": 23.7}
    cell = {"extends": "hodgkin_huxley", "resistivity": RESISTIVITY, "morphology": morphology}
    config = load_config({"network": {"cells": {"own": cell}, "populations": {}}, "run": {"duration": 1}})
    return shape_of(config.network.cells["own"], config.place)


def input_resistances(shape):
    """In MOhm, at each compartment."""
    parents, conductances = shape.tree.parents, shape.tree.conductances
    matrix = np.zeros((len(parents), len(parents)))  # nS
    matrix[range(shape.size), range(shape.size)] = shape.areas * LEAK * 10
    for node in range(1, len(parents)):
        pair = [node, parents[node]]
        matrix[np.ix_(pair, pair)] += conductances[node] * np.array([[1, -1], [-1, 1]])
    return 1000 * np.diag(np.linalg.inv(matrix))


class Imported:
    def __init__(self, h, path):
        reader = h.Import3d_SWC_read() if path.suffix == ".swc" else h.Import3d_Neurolucida3()
        reader.quiet = 1
        reader.input(str(path))
        h.Import3d_GUI(reader, False).instantiate(self)


@pytest.fixture(scope="module")
def h():
    hoc = pytest.importorskip("neuron").h
    hoc.load_file("stdlib.hoc")
    hoc.load_file("import3d.hoc")
    return hoc


def uncounted_rings(section, missing):
    """Return the area of those flat rings at a section's very end that come nearest to the missing area.

    Such a ring lies between two points at one place. Whether NEURON counts it depends on rounding.
    """
    sums = [0.0]
    point = section.n3d() - 1
    while section.arc3d(point) == section.arc3d(point - 1):
        ring = np.pi / 4 * abs(section.diam3d(point) ** 2 - section.diam3d(point - 1) ** 2)
        sums += [area + ring for area in sums]
        point -= 1
    return min(sums, key=lambda area: abs(area - missing))


def take_out(h, section):
    """A section of no length has so little resistance that NEURON's own solution loses most of its digits."""
    joint = section.parentseg()
    for child in section.children():
        h.disconnect(sec=child)
        child.connect(joint)
    h.disconnect(sec=section)
    section.insert("pas")


def assert_same_cell(h, path, shape):
    """NEURON holds its points in single precision, hence the tolerances."""
    cell = Imported(h, path)
    try:
        theirs = {section.name().rpartition(".")[2]: section for section in cell.all}
        assert {name for name, section in theirs.items() if section.L > 1e-6} == set(shape.sections)
        for name in theirs.keys() - shape.sections.keys():
            take_out(h, theirs[name])
        for name, part in shape.sections.items():
            section = theirs[name]
            section.nseg = len(part)
            section.Ra = RESISTIVITY
            section.insert("pas")
            section.g_pas = LEAK
            areas = [each.area() for each in section]
            rings = uncounted_rings(section, shape.areas[part][-1] - areas[-1])
            section(1 - 0.5 / len(part)).g_pas *= 1 + rings / areas[-1]
            areas[-1] += rings
            np.testing.assert_allclose(shape.lengths[part].sum(), section.L, rtol=1e-4, err_msg=name)
            np.testing.assert_allclose(shape.areas[part], areas, rtol=1e-4, err_msg=name)
        impedance = h.Impedance()
        impedance.loc(0.5, sec=theirs[next(iter(shape.sections))])
        impedance.compute(0)
        resistances = input_resistances(shape)
        for name, part in shape.sections.items():
            expected = [impedance.input(each.x, sec=theirs[name]) for each in theirs[name]]
            np.testing.assert_allclose(resistances[part], expected, rtol=1e-4, err_msg=name)
    finally:
        for section in cell.all:
            h.delete_section(sec=section)


@pytest.mark.parametrize(("name", "generate"), [("cell.swc", random_swc), ("cell.asc", random_neurolucida)])
def test_random_trees_have_the_names_sizes_and_input_resistances_of_import3d(h, tmp_path, name, generate):
    if name.endswith(".asc"):
        pytest.importorskip("morphio")
    path = tmp_path / name
    count = TREES if name.endswith(".swc") else TREES // 5
    compared = 0
    for seed in range(count):
        path.write_text(generate(random.Random(seed)))
        with collected_warnings() as notes:
            shape = our_shape(path)
        if notes:  # Import3d would join points that the file does not join
            continue
        try:
            assert_same_cell(h, path, shape)
        except AssertionError as error:
            error.add_note(f"seed {seed}:\n{path.read_text()}")
            raise
        compared += 1
    assert compared > 0.85 * count
