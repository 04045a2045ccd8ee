"""SWC and Neurolucida files. The expected areas are those of spheres, cylinders and cones."""

import random

import numpy as np
import pytest

import hhstream
from hhstream.config.loading import load_config
from hhstream.formats.morphology.neurolucida import read_neurolucida
from hhstream.network.cells.shapes import shape_of

NEURITES = "4 3 0 10 0 1 1\n5 3 0 110 0 1 4\n6 3 30 150 0 1 5\n7 3 -30 150 0 1 5\n"
ONE_POINT = "1 1 0 0 0 10 -1\n" + NEURITES
THREE_POINTS = "1 1 0 0 0 10 -1\n2 1 0 -10 0 10 1\n3 1 0 10 0 10 1\n" + NEURITES
NEUROLUCIDA = """("CellBody" (CellBody) {outline})
((Dendrite) (0 10 0 2) (0 110 0 2) ((30 150 0 2) | (-30 150 0 2)))
""".format(
    outline=" ".join(f"({10 * np.cos(a):.4f} {10.01 * np.sin(a):.4f} 0 0.1)" for a in np.arange(60) * np.pi / 30)
)


def shape(tmp_path, text, name="cell.swc", **cutting):
    (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    cell = {"extends": "hodgkin_huxley", "resistivity": 100, "morphology": {"file": tmp_path / name, **cutting}}
    config = load_config({"network": {"cells": {"own": cell}, "populations": {}}, "run": {"duration": 1}})
    return shape_of(config.network.cells["own"], config.place)


@pytest.mark.parametrize(
    "text",
    [
        ONE_POINT,
        THREE_POINTS,
        "\ufeff# a comment\r\n\r\n" + ONE_POINT.replace(" ", "\t").replace("\n", "  # more\r\n"),
        "\n".join(reversed(ONE_POINT.splitlines())),
        "1 1 0 -10 0 10 -1\n2 1 0 10 0 10 1\n" + NEURITES.replace("1 1\n", "1 2\n"),
    ],
)
def test_usual_files_give_one_cell(tmp_path, text):
    cell = shape(tmp_path, text, max_length=30)
    assert {name: len(part) for name, part in cell.sections.items()} == {
        "soma[0]": 1,
        "dend[0]": 5,
        "dend[1]": 3,
        "dend[2]": 3,
    }
    np.testing.assert_allclose([cell.areas[0], cell.areas[1:].sum()], [400 * np.pi, 400 * np.pi])


def test_other_types_become_regions_and_a_cone_has_its_slant(tmp_path):
    cell = shape(tmp_path, "1 1 0 0 0 10 -1\n2 7 0 10 0 4 1\n3 7 0 14 0 1 2\n")
    assert cell.regions == {"soma": ["soma[0]"], "type_7": ["dend_7[0]"]} and cell.areas[1] == pytest.approx(25 * np.pi)


def test_the_d_lambda_rule(tmp_path):
    length_constant = 1e5 * np.sqrt(2 / (4 * np.pi * 100 * 100 * 1))
    count = len(shape(tmp_path, ONE_POINT, d_lambda=0.02).sections["dend[0]"])
    assert count % 2 and abs(count - 100 / (0.02 * length_constant)) < 1.1


def test_a_neurolucida_outline_becomes_a_round_soma(tmp_path):
    pytest.importorskip("morphio")
    cell = shape(tmp_path, NEUROLUCIDA, "cell.asc")
    np.testing.assert_allclose(cell.areas, np.pi * np.array([400, 200, 100, 100]), rtol=0.05)
    (tmp_path / "wide.asc").write_text(NEUROLUCIDA, encoding="utf-16")
    assert read_neurolucida(tmp_path / "wide.asc")[1].length == pytest.approx(100)
    with pytest.raises(hhstream.InputError, match="cannot read this as a Neurolucida file: line"):
        shape(tmp_path, NEUROLUCIDA[:-6], "cell.asc")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("10 0 1 1", "10 0 1 6", r"cell\.swc:2: a loop"),
        ("-30 150 0 1 5", "-30 150 0 1 9", r"cell\.swc:5: the parent 9 is missing"),
        ("110 0 1", "110 0 0", r"cell\.swc:3: the radius must be positive"),
        ("-30 150 0 1 5", "-30 150 0 1 -1", r"cell\.swc:5: a second root"),
        ("7 3", "6 3", r"cell\.swc:5: the id 6 is already on line 4"),
        ("0 110", "0,5 110", r"cell\.swc:3: write decimals with a point"),
        ("0 1 4", "0 1", r"cell\.swc:3: expected seven numbers"),
    ],
)
def test_faults_name_their_line(tmp_path, old, new, message):
    with pytest.raises(hhstream.InputError, match=message):
        shape(tmp_path, ONE_POINT.replace(old, new))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("cell.swc", ONE_POINT.replace("-30 150 0 1", "-30 150 0 0")),
        ("cell.asc", NEUROLUCIDA.replace("(-30 150 0 2)", "(-30 150 0 0)")),
    ],
    ids=["swc", "asc"],
)
def test_a_minimum_diameter_widens_the_thin_points_alone(tmp_path, name, text):
    if name.endswith(".asc"):
        pytest.importorskip("morphio")
    with pytest.raises(hhstream.InputError, match="min_diameter"):
        shape(tmp_path, text, name)
    cell = shape(tmp_path, text, name, min_diameter="500 nm")
    cone = np.pi * 1.25 * np.hypot(50, 0.75) if name.endswith(".swc") else np.pi * 0.5 * 50
    areas = [cell.areas[cell.sections[f"dend[{number}]"].start] for number in range(3)]
    np.testing.assert_allclose(areas, [200 * np.pi, 100 * np.pi, cone], rtol=1e-6)


def test_parents_may_have_higher_ids_than_their_children(tmp_path):
    cell = shape(tmp_path, "9 1 0 0 0 10 -1\n5 3 0 10 0 1 9\n3 3 0 60 0 1 5\n7 3 0 110 0 1 3\n")
    np.testing.assert_allclose(cell.areas, [400 * np.pi, 200 * np.pi])


def test_points_that_import3d_would_join_wrongly_stay_apart(tmp_path):
    level_by_level = "4 3 0 10 0 1 1\n5 3 0 -10 0 1 1\n6 3 0 110 0 1 4\n7 3 0 -60 0 1 5\n"
    with pytest.warns(hhstream.HHStreamWarning, match=r"cell\.swc:4: NEURON's Import3d joins"):
        cell = shape(tmp_path, THREE_POINTS.replace(NEURITES, level_by_level))
    assert sorted(cell.lengths) == pytest.approx([10, 10, 20, 50, 100])


def stack(*centres):
    outline = '("CellBody" (CellBody) ({0} 0 {2} 1) ({1} 0 {2} 1) ({1} 5 {2} 1) ({0} 5 {2} 1))\n'
    return "".join(outline.format(x, x + 5, z) for x, z in centres)


def test_outlines_are_stacked_by_height_and_must_overlap(tmp_path):
    pytest.importorskip("morphio")
    assert shape(tmp_path, stack((0, 0), (0, 6), (0, 2)), "cell.asc").lengths == pytest.approx([6])
    with pytest.raises(hhstream.InputError, match=r"cell\.asc:2: this CellBody lies beside another"):
        shape(tmp_path, stack((0, 0), (50, 2)), "cell.asc")
    with pytest.raises(hhstream.InputError, match=r"cell\.asc:3: this CellBody has the same z"):
        shape(tmp_path, stack((0, 0), (0, 2), (1, 2)), "cell.asc")


def test_a_damaged_file_gives_a_sound_cell_or_a_message(tmp_path):
    draws, opened = random.Random(0), 0
    for _ in range(600):
        words = THREE_POINTS.replace("\n", " \n ").split(" ")
        for _ in range(draws.randint(1, 3)):
            words[draws.randrange(len(words))] = draws.choice(
                ["", "0", "1", "2", "5", "-1", "10", "1e9", "nan", "x", "\n"]
            )
        try:
            cell = shape(tmp_path, " ".join(words), max_length=1e6)
        except hhstream.InputError:
            continue
        opened += 1
        assert (
            np.all(cell.areas > 0)
            and np.all(np.isfinite(cell.tree.conductances))
            and np.all(cell.tree.conductances[1:] > 0)
        )
    assert 50 < opened < 550
