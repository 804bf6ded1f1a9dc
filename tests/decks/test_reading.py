"""The reader of .inp files loses nothing, and names the line that it cannot read."""

import numpy as np
import pytest

from fenics_solo import MeshError
from fenics_solo.decks.cards import read_cards
from fenics_solo.decks.model import Model

SQUARE = """\
*Node
40, 0., 1.
10, 0, 0
20, 1.d0,
30, 1., 1.0E+0
99, 5., 5.
*Element, type=CPS3,
 elset=Upper
7, 10, 30, 40
** a comment among the cells
*ELEMENT, TYPE=cps3
3, 10, 20,
30
*Elset, elset=Both
upper, 3
*Nset, nset="Lower edge", generate
10, 20, 10
"""
ASSEMBLY = f"""\
*Part, name=Tile
{SQUARE}*End Part
*Assembly, name=Floor
*Instance, name=A, part=Tile
*End Instance
*Instance, name=B, part=Tile
2., 0., 0.
2., 0., 0., 2., 0., 1., 90.
*End Instance
*Nset, nset=Corner, instance=B
30
*End Assembly
"""


@pytest.fixture
def model(tmp_path):
    def read(text):
        (path := tmp_path / "deck.inp").write_text(text)
        return Model(read_cards(path))

    return read


def test_cells_and_sets_follow_their_numbers(model):
    found = model(SQUARE)
    corners = [found.points[block.nodes[0], :2].tolist() for block in found.blocks]
    assert corners == [[[0, 0], [1, 1], [0, 1]], [[0, 0], [1, 0], [1, 1]]]
    assert found.element_sets["UPPER"].tolist() == [7]
    assert found.element_sets["both"].tolist() == [3, 7]
    assert found.points[found.nodes("lower edge"), :2].tolist() == [[0, 0], [1, 0]]


def test_each_instance_is_placed_and_keeps_its_own_sets(model):
    found = model(ASSEMBLY)
    assert len(found.blocks) == 4 and found.element_sets["B.Both"].size == 2
    assert found.points[found.nodes("Corner")] == pytest.approx(np.array([[1, 1, 0]]))
    assert found.points[found.nodes("B.Lower edge"), :2] == pytest.approx(
        np.array([[2, 0], [2, 1]])
    )


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("10, 0, 0", "10; 0; 0", "line 3 .* no number"),
        ("7, 10, 30, 40", "7, 10, 30, 41", "line 7 .* node 41"),
        ("30\n*Elset", "*Elset", "line 12 .* needs 3 nodes"),
        ("upper, 3", "uper, 3", "line 15 .* 'uper'"),
        ("*Node", "*Include, input=lost.inp\n*Node", "line 1 .* no file"),
        ("*Node", "*Include, input=deck.inp\n*Node", "includes itself"),
    ],
)
def test_a_fault_is_named_by_its_line(old, new, cause, model):
    with pytest.raises(MeshError, match=cause):
        model(SQUARE.replace(old, new))
