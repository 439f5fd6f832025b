"""What PennyLane's drawers show of our operations."""

import pennylane as qml
import pytest
from helpers import node

import pennylane_fockgrad as fg


def circuit():
    fg.FockState([1, 0], wires=[0, 1])
    fg.FockSuperposition({(1, 0): 0.6, (0, 1): 0.8}, wires=[2, 3])
    fg.Beamsplitter(0.3, 0.0, wires=[1, 2])
    fg.Herald([0], wires=[3])
    fg.PostSelect(1, wires=[0, 1])
    return qml.expval(fg.FockProjector([1, 0], wires=[0, 1]))


SHOWN = ["FockState(1,0)", "FockSuperposition(|1,0⟩,|0,1⟩)", "Herald(0)", "PostSelect(Σ=1)"]


def test_the_text_drawer_shows_occupations_patterns_and_bounds():
    text = qml.draw(node(circuit, 4), max_length=200)()
    for label in [*SHOWN, "Beamsplitter(0.30,0.00)", "<FockProjector(1,0)>"]:
        assert label in text


def test_the_matplotlib_drawer_shows_them_too():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    figure, ax = qml.draw_mpl(node(circuit, 4))()
    texts = {text.get_text().replace("\n", "") for text in ax.texts}
    pyplot.close(figure)
    assert texts >= set(SHOWN)


@pytest.mark.parametrize(
    ("op", "label"),
    [
        (fg.Herald([1, 0], wires=[2, 0]), "Herald(2:1,0:0)"),
        (fg.FockState([1, 0], wires=["b", "a"]), "FockState(b:1,a:0)"),
        (fg.FockState([2], wires="a"), "FockState(2)"),
        (fg.FockState([1, 0] * 15, wires=range(30)), "FockState(1,0,1,0,1,0,1,0,1,0,…)"),
        (
            fg.StateProjector({(n,): 0.5 for n in range(4)}, wires=[0]),
            "StateProjector(|3⟩,|2⟩,|1⟩,…)",
        ),
    ],
)
def test_a_label_names_wires_that_are_out_of_order_and_stays_short(op, label):
    assert op.label().replace("\n", "") == label
